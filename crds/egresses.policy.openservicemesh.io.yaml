# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: egresses.policy.openservicemesh.io
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: policy.openservicemesh.io
  scope: Namespaced
  names:
    kind: Egress
    plural: egresses
    singular: egress
    shortNames:
      - egress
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
                - sources
                - ports
              properties:
                sources:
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
                          - ServiceAccount
                      name:
                        type: string
                        maxLength: 253
                      namespace:
                        type: string
                        maxLength: 63
                    x-kubernetes-preserve-unknown-fields: true
                ports:
                  type: array
                  minItems: 1
                  items:
                    type: object
                    required:
                      - number
                      - protocol
                    properties:
                      number:
                        type: integer
                        minimum: 1
                        maximum: 65535
                      protocol:
                        type: string
                    x-kubernetes-preserve-unknown-fields: true
                hosts:
                  type: array
                  items:
                    type: string
                    maxLength: 253
                ipAddresses:
                  type: array
                  items:
                    type: string
                matches:
                  type: array
                  items:
                    type: object
                    required:
                      - apiGroup
                      - kind
                      - name
                    properties:
                      apiGroup:
                        type: string
                      kind:
                        type: string
                        enum:
                          - HTTPRouteGroup
                          - UpstreamTrafficSetting
                      name:
                        type: string
                        maxLength: 253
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
