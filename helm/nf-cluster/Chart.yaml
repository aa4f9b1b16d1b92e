apiVersion: v2
name: nf-cluster
description: "Stateless 5G core network functions on Redis: BSF, PFD function and BDT policy control"
type: application
# `make docs` writes both versions, from nf/__init__.py.
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.25.0-0"
keywords: [5g, bsf, pfd, bdt, redis]
