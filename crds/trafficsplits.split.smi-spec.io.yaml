# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: trafficsplits.split.smi-spec.io
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: split.smi-spec.io
  scope: Namespaced
  names:
    kind: TrafficSplit
    plural: trafficsplits
    singular: trafficsplit
    shortNames:
      - ts
  versions:
    - name: v1alpha2
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Service
          type: string
          jsonPath: .spec.service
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
                - service
                - backends
              properties:
                service:
                  type: string
                  maxLength: 253
                backends:
                  type: array
                  items:
                    type: object
                    required:
                      - service
                      - weight
                    properties:
                      service:
                        type: string
                        maxLength: 253
                      weight:
                        type: number
                        minimum: 0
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
