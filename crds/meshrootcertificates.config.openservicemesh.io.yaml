# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: meshrootcertificates.config.openservicemesh.io
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: config.openservicemesh.io
  scope: Namespaced
  names:
    kind: MeshRootCertificate
    plural: meshrootcertificates
    singular: meshrootcertificate
    shortNames:
      - mrc
  versions:
    - name: v1alpha2
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Role
          type: string
          jsonPath: .spec.role
        - name: State
          type: string
          jsonPath: .status.state
        - name: Acknowledged
          type: string
          jsonPath: .status.acknowledged
        - name: Expires
          type: string
          jsonPath: .status.expiresAt
        - name: Waiting for
          type: string
          jsonPath: .status.waitingFor[0].name
          priority: 1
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
                - provider
              properties:
                role:
                  type: string
                  enum:
                    - active
                    - passive
                    - inactive
                intent:
                  type: string
                  enum:
                    - active
                    - passive
                    - inactive
                trustDomain:
                  type: string
                  maxLength: 128
                spiffeEnabled:
                  type: boolean
                provider:
                  type: object
                  properties:
                    tresor:
                      type: object
                      required:
                        - ca
                      properties:
                        ca:
                          type: object
                          required:
                            - secretRef
                          properties:
                            secretRef:
                              type: object
                              required:
                                - name
                              properties:
                                name:
                                  type: string
                                  maxLength: 253
                                namespace:
                                  type: string
                                  maxLength: 63
                              x-kubernetes-preserve-unknown-fields: true
                          x-kubernetes-preserve-unknown-fields: true
                        keyType:
                          type: string
                          description: The key of a root that is made because the Secret is absent.
                          enum:
                            - ecdsa-p256
                            - ecdsa-p384
                            - ecdsa-p521
                            - rsa-2048
                            - rsa-3072
                            - rsa-4096
                            - ed25519
                      x-kubernetes-preserve-unknown-fields: true
                    vault:
                      type: object
                      required:
                        - host
                        - port
                        - protocol
                        - role
                      properties:
                        host:
                          type: string
                        port:
                          type: integer
                          minimum: 1
                          maximum: 65535
                        protocol:
                          type: string
                          enum:
                            - http
                            - https
                        role:
                          type: string
                          minLength: 1
                        mount:
                          type: string
                          minLength: 1
                        namespace:
                          type: string
                          minLength: 1
                        token:
                          type: object
                          required:
                            - secretKeyRef
                          properties:
                            secretKeyRef:
                              type: object
                              required:
                                - name
                                - key
                              properties:
                                name:
                                  type: string
                                  maxLength: 253
                                namespace:
                                  type: string
                                  maxLength: 63
                                key:
                                  type: string
                                  minLength: 1
                              x-kubernetes-preserve-unknown-fields: true
                          x-kubernetes-preserve-unknown-fields: true
                        kubernetesAuth:
                          type: object
                          required:
                            - role
                          properties:
                            role:
                              type: string
                              minLength: 1
                            mount:
                              type: string
                              minLength: 1
                          x-kubernetes-preserve-unknown-fields: true
                        caBundle:
                          type: string
                          description: "PEM: the CAs of the server's https certificate."
                        roots:
                          type: string
                          description: "PEM: the roots to trust, where the issuer's chain stops short of them."
                      x-kubernetes-preserve-unknown-fields: true
                    certManager:
                      type: object
                      properties:
                        issuerName:
                          type: string
                          minLength: 1
                        issuerKind:
                          type: string
                          minLength: 1
                        issuerGroup:
                          type: string
                          minLength: 1
                        IssuerName:
                          type: string
                          minLength: 1
                        IssuerKind:
                          type: string
                          minLength: 1
                        IssuerGroup:
                          type: string
                          minLength: 1
                        roots:
                          type: string
                          description: "PEM: the roots to trust, where the issuer's chain stops short of them."
                      x-kubernetes-preserve-unknown-fields: true
                    cfssl:
                      type: object
                      required:
                        - url
                      properties:
                        url:
                          type: string
                        profile:
                          type: string
                          minLength: 1
                        label:
                          type: string
                          minLength: 1
                        authKey:
                          type: object
                          required:
                            - secretKeyRef
                          properties:
                            secretKeyRef:
                              type: object
                              required:
                                - name
                                - key
                              properties:
                                name:
                                  type: string
                                  maxLength: 253
                                namespace:
                                  type: string
                                  maxLength: 63
                                key:
                                  type: string
                                  minLength: 1
                              x-kubernetes-preserve-unknown-fields: true
                          x-kubernetes-preserve-unknown-fields: true
                        caBundle:
                          type: string
                          description: "PEM: the CAs of the server's https certificate."
                        roots:
                          type: string
                          description: "PEM: the roots to trust, where the issuer's chain stops short of them."
                      x-kubernetes-preserve-unknown-fields: true
                    awsPca:
                      type: object
                      required:
                        - arn
                      properties:
                        arn:
                          type: string
                        templateArn:
                          type: string
                          minLength: 1
                        endpoint:
                          type: string
                        credentials:
                          type: object
                          required:
                            - secretRef
                          properties:
                            secretRef:
                              type: object
                              required:
                                - name
                              properties:
                                name:
                                  type: string
                                  maxLength: 253
                                namespace:
                                  type: string
                                  maxLength: 63
                              x-kubernetes-preserve-unknown-fields: true
                          x-kubernetes-preserve-unknown-fields: true
                        roots:
                          type: string
                          description: "PEM: the roots to trust, where the issuer's chain stops short of them."
                      x-kubernetes-preserve-unknown-fields: true
                    azureKeyVault:
                      type: object
                      required:
                        - vaultUrl
                        - keyName
                        - ca
                      properties:
                        vaultUrl:
                          type: string
                        keyName:
                          type: string
                          minLength: 1
                        keyVersion:
                          type: string
                          minLength: 1
                        ca:
                          type: object
                          required:
                            - secretRef
                          properties:
                            secretRef:
                              type: object
                              required:
                                - name
                              properties:
                                name:
                                  type: string
                                  maxLength: 253
                                namespace:
                                  type: string
                                  maxLength: 63
                              x-kubernetes-preserve-unknown-fields: true
                          x-kubernetes-preserve-unknown-fields: true
                        credentials:
                          type: object
                          required:
                            - tenantId
                            - clientId
                            - clientSecret
                          properties:
                            tenantId:
                              type: string
                              minLength: 1
                            clientId:
                              type: string
                              minLength: 1
                            clientSecret:
                              type: object
                              required:
                                - secretKeyRef
                              properties:
                                secretKeyRef:
                                  type: object
                                  required:
                                    - name
                                    - key
                                  properties:
                                    name:
                                      type: string
                                      maxLength: 253
                                    namespace:
                                      type: string
                                      maxLength: 63
                                    key:
                                      type: string
                                      minLength: 1
                                  x-kubernetes-preserve-unknown-fields: true
                              x-kubernetes-preserve-unknown-fields: true
                            authorityHost:
                              type: string
                          x-kubernetes-preserve-unknown-fields: true
                        caBundle:
                          type: string
                          description: "PEM: the CAs of the server's https certificate."
                      x-kubernetes-preserve-unknown-fields: true
                    certMaker:
                      type: object
                      required:
                        - url
                        - token
                      properties:
                        url:
                          type: string
                        token:
                          type: object
                          required:
                            - secretKeyRef
                          properties:
                            secretKeyRef:
                              type: object
                              required:
                                - name
                                - key
                              properties:
                                name:
                                  type: string
                                  maxLength: 253
                                namespace:
                                  type: string
                                  maxLength: 63
                                key:
                                  type: string
                                  minLength: 1
                              x-kubernetes-preserve-unknown-fields: true
                          x-kubernetes-preserve-unknown-fields: true
                        issuerContext:
                          type: string
                          minLength: 1
                        challengePort:
                          type: integer
                          minimum: 1
                          maximum: 65535
                        caBundle:
                          type: string
                          description: "PEM: the CAs of the server's https certificate."
                      x-kubernetes-preserve-unknown-fields: true
                    acme:
                      type: object
                      description: "Always refused: ACME cannot be a mesh root."
                      additionalProperties:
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
                state:
                  type: string
                rootId:
                  type: string
                expiresAt:
                  type: string
                acknowledged:
                  type: string
                acknowledgedProxies:
                  type: integer
                liveProxies:
                  type: integer
                waitingFor:
                  type: array
                  items:
                    type: object
                    required:
                      - kind
                      - name
                      - reason
                    properties:
                      kind:
                        type: string
                      name:
                        type: string
                      reason:
                        type: string
                    x-kubernetes-preserve-unknown-fields: true
              x-kubernetes-preserve-unknown-fields: true
