# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: upstreamtrafficsettings.policy.openservicemesh.io
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: policy.openservicemesh.io
  scope: Namespaced
  names:
    kind: UpstreamTrafficSetting
    plural: upstreamtrafficsettings
    singular: upstreamtrafficsetting
    shortNames:
      - upstreamtrafficsetting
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
                - host
              properties:
                host:
                  type: string
                  minLength: 1
                connectionSettings:
                  type: object
                  properties:
                    tcp:
                      type: object
                      properties:
                        maxConnections:
                          type: integer
                          minimum: 0
                        connectTimeout:
                          type: string
                      x-kubernetes-preserve-unknown-fields: true
                    http:
                      type: object
                      properties:
                        maxRequests:
                          type: integer
                          minimum: 0
                        maxRequestsPerConnection:
                          type: integer
                          minimum: 0
                        maxPendingRequests:
                          type: integer
                          minimum: 0
                        maxRetries:
                          type: integer
                          minimum: 0
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
                rateLimit:
                  type: object
                  properties:
                    local:
                      type: object
                      properties:
                        tcp:
                          type: object
                          required:
                            - connections
                            - unit
                          properties:
                            connections:
                              type: integer
                              minimum: 1
                            unit:
                              type: string
                              enum:
                                - second
                                - minute
                                - hour
                            burst:
                              type: integer
                              minimum: 0
                          x-kubernetes-preserve-unknown-fields: true
                        http:
                          type: object
                          required:
                            - requests
                            - unit
                          properties:
                            requests:
                              type: integer
                              minimum: 1
                            unit:
                              type: string
                              enum:
                                - second
                                - minute
                                - hour
                            burst:
                              type: integer
                              minimum: 0
                            responseStatusCode:
                              type: integer
                              minimum: 400
                              maximum: 599
                            responseHeadersToAdd:
                              type: array
                              items:
                                type: object
                                required:
                                  - name
                                  - value
                                properties:
                                  name:
                                    type: string
                                  value:
                                    type: string
                                x-kubernetes-preserve-unknown-fields: true
                          x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-preserve-unknown-fields: true
                    global:
                      type: object
                      properties:
                        tcp:
                          type: object
                          properties:
                            failOpen:
                              type: boolean
                          x-kubernetes-preserve-unknown-fields: true
                        http:
                          type: object
                          properties:
                            failOpen:
                              type: boolean
                          x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
                httpRoutes:
                  type: array
                  items:
                    type: object
                    required:
                      - path
                    properties:
                      path:
                        type: string
                        maxLength: 4096
                      rateLimit:
                        type: object
                        properties:
                          local:
                            type: object
                            required:
                              - requests
                              - unit
                            properties:
                              requests:
                                type: integer
                                minimum: 1
                              unit:
                                type: string
                                enum:
                                  - second
                                  - minute
                                  - hour
                              burst:
                                type: integer
                                minimum: 0
                              responseStatusCode:
                                type: integer
                                minimum: 400
                                maximum: 599
                              responseHeadersToAdd:
                                type: array
                                items:
                                  type: object
                                  required:
                                    - name
                                    - value
                                  properties:
                                    name:
                                      type: string
                                    value:
                                      type: string
                                  x-kubernetes-preserve-unknown-fields: true
                            x-kubernetes-preserve-unknown-fields: true
                          global:
                            type: object
                            properties:
                              failOpen:
                                type: boolean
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
              x-kubernetes-preserve-unknown-fields: true
