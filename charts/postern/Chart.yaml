apiVersion: v2
name: postern
description: A service mesh for mutual TLS, with safe root rotation
type: application
version: 0.1.0
appVersion: 0.1.0
# Native sidecars are on by default from 1.29.
kubeVersion: ">= 1.29.0-0"
keywords: [service-mesh, mtls, spiffe, smi]
