# Needs the definitions of the Kubernetes snapshot controller.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata: {name: votefs}
driver: csi.votefs.io
deletionPolicy: Delete
