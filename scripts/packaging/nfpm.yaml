# The .deb and .rpm. scripts/release.sh lays out the files, and runs nfpm in their folder.
name: hashback
arch: ${GOARCH}
version: ${VERSION}
section: net
maintainer: HashBack maintainers
homepage: https://github.com/hashback/hashback
description: |
  Server-to-server authentication with no stored secret
  The issuer checks HashBack requests and mints JWTs. The hashback command gets them.
depends: [ca-certificates]
scripts:
  preinstall: preinstall.sh
  postinstall: postinstall.sh
  preremove: preremove.sh
contents:
  - {src: bin/*, dst: /usr/bin/, file_info: {mode: 0755}}
  - {src: hashback@.service, dst: /usr/lib/systemd/system/, file_info: {mode: 0644}}
  # A configuration can hold a database's password.
  - {src: etc/issuer.toml, dst: /etc/hashback/issuer.toml, type: config|noreplace, file_info: {mode: 0640, group: hashback}}
  - {src: etc/caller.toml, dst: /etc/hashback/caller.toml, type: config|noreplace, file_info: {mode: 0640, group: hashback}}
  - {src: doc, dst: /usr/share/doc/hashback, type: tree}
  - {src: bash/*, dst: /usr/share/bash-completion/completions/}
  - {src: fish/*, dst: /usr/share/fish/vendor_completions.d/}
  - {src: zsh/*, dst: /usr/share/zsh/vendor-completions/, packager: deb}
  - {src: zsh/*, dst: /usr/share/zsh/site-functions/, packager: rpm}
