apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tightbeamclients.tightbeam.dev
spec:
  group: tightbeam.dev
  scope: Namespaced
  names:
    kind: TightbeamClient
    singular: tightbeamclient
    plural: tightbeamclients
    shortNames: [tbcl]
    categories: [tightbeam]
  versions:
    - name: v1
      served: true
      storage: true
      subresources: {status: {}}
      additionalPrinterColumns:
        - {name: Service Account, type: string, jsonPath: .spec.serviceAccount}
        - {name: Daily USD, type: number, jsonPath: .spec.dailyUsd}
        - {name: Paused, type: boolean, jsonPath: .spec.paused}
        - {name: Ready, type: string, jsonPath: '.status.conditions[?(@.type=="Ready")].status'}
        - {name: Reason, type: string, jsonPath: '.status.conditions[?(@.type=="Ready")].reason'}
        - {name: Age, type: date, jsonPath: .metadata.creationTimestamp}
      schema:
        openAPIV3Schema:
          description: >-
            An agent, team or person with a token of its own. A limit that is absent limits nothing,
            and a limit of 0 allows nothing.
          type: object
          required: [spec]
          properties:
            metadata:
              type: object
              properties:
                name: {type: string, pattern: '^[a-z0-9-]{1,63}$'}
            spec:
              type: object
              properties:
                serviceAccount:
                  description: >-
                    The account whose projected tokens, with the audience "tightbeam", are this
                    client's. NAME is one in this namespace, and NAMESPACE/NAME one in any.
                  type: string
                  pattern: '^([a-z0-9-]{1,63}/)?[a-z0-9.-]{1,253}$'
                tokenSha256:
                  description: >-
                    The SHA-256 hash of its token, in hexadecimal, or a list of up to 4 during a
                    rotation. `tightbeam client add` prints one.
                  x-kubernetes-preserve-unknown-fields: true
                  pattern: &hash '^[0-9a-fA-F]{64}$'
                  maxItems: 4
                  items: {type: string, pattern: *hash}
                models:
                  description: >-
                    The names of the TightbeamModels that it may use, in which * stands for any
                    text; at most 2047 bytes in all.
                  type: array
                  items: &pattern
                    type: string
                    minLength: 1
                    maxLength: 255
                    pattern: '^[^,]*$'
                providerTools:
                  description: Narrows each model's providerTools for this client.
                  type: array
                  items: *pattern
                dailyUsd:
                  description: The dollars that it may spend in a UTC day.
                  type: number
                  minimum: 0
                  maximum: 1000000000
                monthlyUsd:
                  description: The dollars that it may spend in a UTC month.
                  type: number
                  minimum: 0
                  maximum: 1000000000
                dailyTokens:
                  description: The tokens that it may use in a UTC day, on all models together.
                  type: integer
                  format: int64
                  minimum: 0
                  maximum: 1000000000000000
                requestsPerMinute:
                  description: How many turns it may start in a minute.
                  type: integer
                  minimum: 0
                  maximum: 1000000000
                concurrency:
                  description: How many turns it may have open at once.
                  type: integer
                  minimum: 0
                  maximum: 65536
                paused:
                  description: Cancels its open turns, and refuses new ones.
                  type: boolean
            status:
              description: Written only if the controller's kubernetes.status is on.
              type: object
              properties:
                observedGeneration: {type: integer, format: int64}
                conditions:
                  description: One condition, Ready.
                  type: array
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys: [type]
                  items:
                    type: object
                    required: [type, status]
                    properties:
                      type: {type: string}
                      status: {type: string, enum: ["True", "False", Unknown]}
                      reason: {type: string}
                      message: {type: string}
                      observedGeneration: {type: integer, format: int64}
                      lastTransitionTime: {type: string, format: date-time}
