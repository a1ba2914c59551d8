# Each target is a script in scripts/, which takes arguments that these leave out. docs/CONTRIBUTING.md says more.
.PHONY: build test race lint generate simulate torture package ci

build:
	go build -o votefs ./cmd/votefs

test race lint generate simulate torture package:
	scripts/$@

ci:
	.ci/run
