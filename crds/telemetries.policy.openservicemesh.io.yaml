# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: telemetries.policy.openservicemesh.io
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: policy.openservicemesh.io
  scope: Namespaced
  names:
    kind: Telemetry
    plural: telemetries
    singular: telemetry
    shortNames:
      - telemetry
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
        - name: Proxies
          type: integer
          jsonPath: .status.proxies
        - name: Reason
          type: string
          jsonPath: .status.reason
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
                selector:
                  type: object
                  additionalProperties:
                    type: string
                accessLog:
                  type: object
                  properties:
                    disabled:
                      type: boolean
                    format:
                      type: string
                      minLength: 1
                    filter:
                      type: object
                      properties:
                        status:
                          type: array
                          minItems: 1
                          maxItems: 32
                          items:
                            x-kubernetes-int-or-string: true
                        minDuration:
                          type: string
                        sampleRate:
                          type: number
                          minimum: 0
                          maximum: 1
                      x-kubernetes-preserve-unknown-fields: true
                    openTelemetry:
                      type: object
                      required:
                        - extensionService
                      properties:
                        extensionService:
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
                        attributes:
                          type: object
                          additionalProperties:
                            type: string
                      x-kubernetes-preserve-unknown-fields: true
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
                proxies:
                  type: integer
              x-kubernetes-preserve-unknown-fields: true
