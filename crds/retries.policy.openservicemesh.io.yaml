# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: retries.policy.openservicemesh.io
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: policy.openservicemesh.io
  scope: Namespaced
  names:
    kind: Retry
    plural: retries
    singular: retry
    shortNames:
      - retry
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Status
          type: string
          jsonPath: .status.currentStatus
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              required:
                - source
                - destinations
                - retryPolicy
              properties:
                source:
                  type: object
                  required:
                    - kind
                    - name
                    - namespace
                  properties:
                    kind:
                      type: string
                      enum:
                        - ServiceAccount
                    name:
                      type: string
                      maxLength: 253
                    namespace:
                      type: string
                      maxLength: 63
                  x-kubernetes-preserve-unknown-fields: true
                destinations:
                  type: array
                  minItems: 1
                  items:
                    type: object
                    required:
                      - kind
                      - name
                      - namespace
                    properties:
                      kind:
                        type: string
                        enum:
                          - Service
                      name:
                        type: string
                        maxLength: 253
                      namespace:
                        type: string
                        maxLength: 63
                    x-kubernetes-preserve-unknown-fields: true
                retryPolicy:
                  type: object
                  required:
                    - retryOn
                  properties:
                    retryOn:
                      type: string
                      minLength: 1
                    perTryTimeout:
                      type: string
                    numRetries:
                      type: integer
                      minimum: 0
                    retryBackoffBaseInterval:
                      type: string
                  x-kubernetes-preserve-unknown-fields: true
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
                currentStatus:
                  type: string
                reason:
                  type: string
              x-kubernetes-preserve-unknown-fields: true
