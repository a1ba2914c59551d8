# The CSI driver. Every machine must run a votefs node, with its data in /var/lib/votefs and its mount at /mnt/votefs.
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata: {name: csi.votefs.io}
spec:
  attachRequired: false
  fsGroupPolicy: File
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: votefs}
provisioner: csi.votefs.io
allowVolumeExpansion: true
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: votefs-node, namespace: kube-system}
spec:
  selector: {matchLabels: {app: votefs-node}}
  template:
    metadata: {labels: {app: votefs-node}}
    spec:
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      tolerations: [{operator: Exists}]
      containers:
        - name: driver
          image: votefs
          args: [csi, "--endpoint=unix:///csi/csi.votefs.io.sock", "--node-id=$(NODE)"]
          env: [{name: NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}]
          securityContext: {privileged: true}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: data, mountPath: /var/lib/votefs}
            - {name: mnt, mountPath: /mnt, mountPropagation: HostToContainer}
            - {name: pods, mountPath: /var/lib/kubelet/pods, mountPropagation: Bidirectional}
      volumes:
        # The kubelet finds the driver by its socket here.
        - {name: socket, hostPath: {path: /var/lib/kubelet/plugins_registry, type: Directory}}
        - {name: pods, hostPath: {path: /var/lib/kubelet/pods, type: Directory}}
        - {name: data, hostPath: {path: /var/lib/votefs, type: Directory}}
        # The directory above the mount, so that the driver also sees one that is made anew.
        - {name: mnt, hostPath: {path: /mnt, type: Directory}}
---
# The sidecars of two replicas elect one to act, so that volumes can be made while any one machine is down.
apiVersion: apps/v1
kind: Deployment
metadata: {name: votefs-controller, namespace: kube-system}
spec:
  replicas: 2
  selector: {matchLabels: {app: votefs-controller}}
  template:
    metadata: {labels: {app: votefs-controller}}
    spec:
      priorityClassName: system-cluster-critical
      serviceAccountName: votefs-controller
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: votefs-controller}}}
      containers:
        - name: driver
          image: votefs
          args: [csi, "--endpoint=unix:///csi/csi.sock"]
          securityContext: {privileged: true} # copies keep device nodes and trusted attributes
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: data, mountPath: /var/lib/votefs}
            - {name: mnt, mountPath: /mnt, mountPropagation: HostToContainer}
        - name: provisioner
          image: registry.k8s.io/sig-storage/csi-provisioner:v5.2.0
          args: [--csi-address=/csi/csi.sock, --leader-election, --timeout=60s, --worker-threads=4]
          volumeMounts: [{name: socket, mountPath: /csi}]
        - name: resizer
          image: registry.k8s.io/sig-storage/csi-resizer:v1.13.2
          args: [--csi-address=/csi/csi.sock, --leader-election, --handle-volume-inuse-error=false]
          volumeMounts: [{name: socket, mountPath: /csi}]
        - name: snapshotter
          image: registry.k8s.io/sig-storage/csi-snapshotter:v8.2.0
          args: [--csi-address=/csi/csi.sock, --leader-election]
          volumeMounts: [{name: socket, mountPath: /csi}]
      volumes:
        - {name: socket, emptyDir: {}}
        - {name: data, hostPath: {path: /var/lib/votefs, type: Directory}}
        - {name: mnt, hostPath: {path: /mnt, type: Directory}}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: votefs-controller, namespace: kube-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: votefs-controller}
rules:
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch]}
  - {apiGroups: [""], resources: [nodes], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [events], verbs: [list, watch, create, update, patch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, csinodes, volumeattributesclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots, volumesnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, update, patch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: votefs-controller}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: votefs-controller}
subjects: [{kind: ServiceAccount, name: votefs-controller, namespace: kube-system}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: votefs-controller, namespace: kube-system}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, watch, create, update, delete]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: votefs-controller, namespace: kube-system}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: votefs-controller}
subjects: [{kind: ServiceAccount, name: votefs-controller, namespace: kube-system}]
