# The CSI driver. Build it on the folder that scripts/package writes to. It needs GNU cp, to fill one volume from another.
FROM debian:stable-slim
ARG TARGETARCH=amd64
COPY votefs-linux-${TARGETARCH} /usr/bin/votefs
ENTRYPOINT ["votefs"]
