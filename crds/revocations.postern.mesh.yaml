# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: revocations.postern.mesh
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: postern.mesh
  scope: Namespaced
  names:
    kind: Revocation
    plural: revocations
    singular: revocation
    shortNames: []
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Target
          type: string
          jsonPath: .status.target
        - name: Certificates
          type: integer
          jsonPath: .status.certificates
        - name: Reason
          type: string
          jsonPath: .spec.reason
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                serial:
                  type: string
                pod:
                  type: object
                  required:
                    - name
                    - namespace
                  properties:
                    name:
                      type: string
                      maxLength: 253
                    namespace:
                      type: string
                      maxLength: 63
                  x-kubernetes-preserve-unknown-fields: true
                identity:
                  type: object
                  required:
                    - namespace
                    - serviceAccount
                  properties:
                    namespace:
                      type: string
                      maxLength: 63
                    serviceAccount:
                      type: string
                      maxLength: 253
                  x-kubernetes-preserve-unknown-fields: true
                reason:
                  type: string
                  maxLength: 256
              x-kubernetes-preserve-unknown-fields: true
            status:
              type: object
              properties:
                formatVersion:
                  type: integer
                observedGeneration:
                  type: integer
                conditions:
                  type: array
                  items:
                    type: object
                    required:
                      - type
                      - status
                      - reason
                      - lastTransitionTime
                    properties:
                      type:
                        type: string
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                      reason:
                        type: string
                      message:
                        type: string
                      lastTransitionTime:
                        type: string
                      observedGeneration:
                        type: integer
                    x-kubernetes-preserve-unknown-fields: true
                target:
                  type: string
                certificates:
                  type: integer
              x-kubernetes-preserve-unknown-fields: true
