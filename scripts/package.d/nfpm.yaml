# Paths are those of the folder that scripts/package stages.
name: votefs
arch: ${ARCH}
version: ${VERSION}
version_schema: none
maintainer: ${MAINTAINER}
section: admin
priority: optional
description: |
  replicated filesystem for two to nine machines
  Each machine mounts the same directory, and any one of them can fail.
  Copies are kept consistent by weighted voting.
recommends:
  - fuse3
contents:
  - {src: votefs, dst: /usr/bin/votefs, file_info: {mode: 0755}}
  # mount(8) goes by the type in fstab, and by that in the mount table for a remount.
  - {src: /usr/bin/votefs, dst: /sbin/mount.votefs, type: symlink}
  - {src: /usr/bin/votefs, dst: /sbin/mount.fuse.votefs, type: symlink}
  - {src: votefs.service, dst: /lib/systemd/system/votefs.service, file_info: {mode: 0644}}
  # It may hold a join token.
  - {src: votefs.env, dst: /etc/default/votefs, type: config|noreplace, file_info: {mode: 0600}}
  - {src: podman.conf, dst: /etc/containers/containers.conf.d/votefs.conf, type: config|noreplace, file_info: {mode: 0644}}
  - {src: votefs.1.gz, dst: /usr/share/man/man1/votefs.1.gz, file_info: {mode: 0644}}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/votefs, file_info: {mode: 0644}}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_votefs, file_info: {mode: 0644}}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/votefs.fish, file_info: {mode: 0644}}
  - {src: copyright, dst: /usr/share/doc/votefs/copyright, file_info: {mode: 0644}}
  - {src: README.md, dst: /usr/share/doc/votefs/README.md, file_info: {mode: 0644}}
  - {src: docs, dst: /usr/share/doc/votefs/docs, type: tree}
scripts:
  postinstall: postinst
  preremove: prerm
  postremove: postrm
