# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: meshaccesslogs.kuma.io
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: kuma.io
  scope: Namespaced
  names:
    kind: MeshAccessLog
    plural: meshaccesslogs
    singular: meshaccesslog
    shortNames: []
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
              required:
                - targetRef
              properties:
                targetRef:
                  type: object
                  required:
                    - kind
                  properties:
                    kind:
                      type: string
                      enum:
                        - Mesh
                        - MeshSubset
                        - MeshService
                        - MeshServiceSubset
                    name:
                      type: string
                      minLength: 1
                    namespace:
                      type: string
                      maxLength: 63
                    tags:
                      type: object
                      additionalProperties:
                        type: string
                  x-kubernetes-preserve-unknown-fields: true
                from:
                  type: array
                  maxItems: 64
                  items:
                    type: object
                    required:
                      - targetRef
                    properties:
                      targetRef:
                        type: object
                        required:
                          - kind
                        properties:
                          kind:
                            type: string
                            enum:
                              - Mesh
                          name:
                            type: string
                            minLength: 1
                          namespace:
                            type: string
                            maxLength: 63
                          tags:
                            type: object
                            additionalProperties:
                              type: string
                        x-kubernetes-preserve-unknown-fields: true
                      default:
                        type: object
                        properties:
                          backends:
                            type: array
                            maxItems: 8
                            items:
                              type: object
                              properties:
                                type:
                                  type: string
                                  enum:
                                    - File
                                    - Tcp
                                file:
                                  type: object
                                  required:
                                    - path
                                  properties:
                                    path:
                                      type: string
                                      minLength: 1
                                      maxLength: 1024
                                    format:
                                      type: object
                                      properties:
                                        type:
                                          type: string
                                          enum:
                                            - Plain
                                            - Json
                                        plain:
                                          type: string
                                          minLength: 1
                                          maxLength: 16384
                                        json:
                                          type: array
                                          minItems: 1
                                          maxItems: 128
                                          items:
                                            type: object
                                            required:
                                              - key
                                              - value
                                            properties:
                                              key:
                                                type: string
                                                minLength: 1
                                                maxLength: 256
                                              value:
                                                type: string
                                                maxLength: 16384
                                            x-kubernetes-preserve-unknown-fields: true
                                      x-kubernetes-preserve-unknown-fields: true
                                  x-kubernetes-preserve-unknown-fields: true
                                tcp:
                                  type: object
                                  required:
                                    - address
                                  properties:
                                    address:
                                      type: string
                                    format:
                                      type: object
                                      properties:
                                        type:
                                          type: string
                                          enum:
                                            - Plain
                                            - Json
                                        plain:
                                          type: string
                                          minLength: 1
                                          maxLength: 16384
                                        json:
                                          type: array
                                          minItems: 1
                                          maxItems: 128
                                          items:
                                            type: object
                                            required:
                                              - key
                                              - value
                                            properties:
                                              key:
                                                type: string
                                                minLength: 1
                                                maxLength: 256
                                              value:
                                                type: string
                                                maxLength: 16384
                                            x-kubernetes-preserve-unknown-fields: true
                                      x-kubernetes-preserve-unknown-fields: true
                                  x-kubernetes-preserve-unknown-fields: true
                              x-kubernetes-preserve-unknown-fields: true
                        x-kubernetes-preserve-unknown-fields: true
                    x-kubernetes-preserve-unknown-fields: true
                to:
                  type: array
                  maxItems: 64
                  items:
                    type: object
                    required:
                      - targetRef
                    properties:
                      targetRef:
                        type: object
                        required:
                          - kind
                        properties:
                          kind:
                            type: string
                            enum:
                              - Mesh
                              - MeshService
                          name:
                            type: string
                            minLength: 1
                          namespace:
                            type: string
                            maxLength: 63
                          tags:
                            type: object
                            additionalProperties:
                              type: string
                        x-kubernetes-preserve-unknown-fields: true
                      default:
                        type: object
                        properties:
                          backends:
                            type: array
                            maxItems: 8
                            items:
                              type: object
                              properties:
                                type:
                                  type: string
                                  enum:
                                    - File
                                    - Tcp
                                file:
                                  type: object
                                  required:
                                    - path
                                  properties:
                                    path:
                                      type: string
                                      minLength: 1
                                      maxLength: 1024
                                    format:
                                      type: object
                                      properties:
                                        type:
                                          type: string
                                          enum:
                                            - Plain
                                            - Json
                                        plain:
                                          type: string
                                          minLength: 1
                                          maxLength: 16384
                                        json:
                                          type: array
                                          minItems: 1
                                          maxItems: 128
                                          items:
                                            type: object
                                            required:
                                              - key
                                              - value
                                            properties:
                                              key:
                                                type: string
                                                minLength: 1
                                                maxLength: 256
                                              value:
                                                type: string
                                                maxLength: 16384
                                            x-kubernetes-preserve-unknown-fields: true
                                      x-kubernetes-preserve-unknown-fields: true
                                  x-kubernetes-preserve-unknown-fields: true
                                tcp:
                                  type: object
                                  required:
                                    - address
                                  properties:
                                    address:
                                      type: string
                                    format:
                                      type: object
                                      properties:
                                        type:
                                          type: string
                                          enum:
                                            - Plain
                                            - Json
                                        plain:
                                          type: string
                                          minLength: 1
                                          maxLength: 16384
                                        json:
                                          type: array
                                          minItems: 1
                                          maxItems: 128
                                          items:
                                            type: object
                                            required:
                                              - key
                                              - value
                                            properties:
                                              key:
                                                type: string
                                                minLength: 1
                                                maxLength: 256
                                              value:
                                                type: string
                                                maxLength: 16384
                                            x-kubernetes-preserve-unknown-fields: true
                                      x-kubernetes-preserve-unknown-fields: true
                                  x-kubernetes-preserve-unknown-fields: true
                              x-kubernetes-preserve-unknown-fields: true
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
