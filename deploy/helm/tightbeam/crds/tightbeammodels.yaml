apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tightbeammodels.tightbeam.dev
spec:
  group: tightbeam.dev
  scope: Namespaced
  names:
    kind: TightbeamModel
    singular: tightbeammodel
    plural: tightbeammodels
    shortNames: [tbm]
    categories: [tightbeam]
  versions:
    - name: v1
      served: true
      storage: true
      subresources: {status: {}}
      additionalPrinterColumns:
        - {name: Provider, type: string, jsonPath: .spec.provider}
        - {name: Model, type: string, jsonPath: .spec.model}
        - {name: Image, type: string, jsonPath: .spec.image}
        - {name: Secret, type: string, jsonPath: .spec.secretName}
        - {name: Ready, type: string, jsonPath: '.status.conditions[?(@.type=="Ready")].status'}
        - {name: Reason, type: string, jsonPath: '.status.conditions[?(@.type=="Ready")].reason'}
        - {name: Age, type: date, jsonPath: .metadata.creationTimestamp}
      schema:
        openAPIV3Schema:
          description: A model that agents can name in a turn. Its Job starts on demand.
          type: object
          required: [spec]
          properties:
            spec:
              type: object
              required: [secretName]
              properties:
                secretName:
                  description: The Secret, in this namespace, that the Job mounts.
                  type: string
                  maxLength: 253
                  pattern: '^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$'
                image:
                  description: >-
                    The Job's image, which the admission policy must allow. If empty, the
                    controller's default.
                  type: string
                  maxLength: 511
                  pattern: '^[!-~]*$'
                # maxLength counts characters, and the controller bytes.
                provider:
                  description: Shown by ListModels. The Secret's key "provider" decides.
                  type: string
                  maxLength: 63
                  x-kubernetes-validations:
                    - {rule: size(bytes(self)) <= 63, message: may be at most 63 bytes}
                model:
                  description: The provider's name for the model, where the Secret has none.
                  type: string
                  maxLength: 255
                  x-kubernetes-validations:
                    - {rule: size(bytes(self)) <= 255, message: may be at most 255 bytes}
                description:
                  description: Its first 1023 bytes are shown by ListModels.
                  type: string
                maxTokens:
                  description: The most tokens in an answer, where the Secret sets none.
                  type: integer
                  minimum: 1
                  maximum: 100000000
                idleTimeout:
                  description: The Job exits after this many seconds without a turn; 0 means never.
                  type: integer
                  default: 300
                  minimum: 0
                  maximum: 31536000
                stallTimeout:
                  description: >-
                    A turn fails if the provider sends nothing for this many seconds; 300 by default.
                  type: integer
                  minimum: 1
                  maximum: 86400
                contextTokens:
                  description: The size of the model's context; 0 if it is not known.
                  type: integer
                  minimum: 0
                  maximum: 1000000000
                dailyTokens:
                  description: The budget of input and output tokens for each UTC day; 0 for none.
                  type: integer
                  format: int64
                  minimum: 0
                  maximum: 1000000000000000
                prices:
                  description: >-
                    Dollars for a million tokens, by a glob on the model name that the provider is
                    sent; or, with tool, for each request that offers a tool of the provider's.
                  type: array
                  maxItems: 32
                  items:
                    type: object
                    properties:
                      match:
                        type: string
                      tier:
                        type: string
                      tool:
                        type: string
                      input:
                        type: number
                        minimum: 0
                      output:
                        type: number
                        minimum: 0
                      cachedInput:
                        type: number
                        minimum: 0
                      cacheWrite:
                        type: number
                        minimum: 0
                      cacheWrite1h:
                        type: number
                        minimum: 0
                      perRequest:
                        type: number
                        minimum: 0
                concurrency:
                  description: How many of its turns run at once; 256 by default.
                  type: integer
                  minimum: 1
                  maximum: 65536
                extra:
                  description: >-
                    Further settings for each request, in the provider's own words; at most 8192
                    bytes as JSON.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                fallbacks:
                  description: The models that a turn goes to, in order, while this one is down.
                  type: array
                  maxItems: 8
                  items: {type: string, minLength: 1, maxLength: 253}
                aliases:
                  description: >-
                    Further names for it in the HTTP API, in which * stands for any text; at most
                    2047 bytes in all.
                  type: array
                  items: &pattern
                    type: string
                    minLength: 1
                    maxLength: 255
                    pattern: '^[^,]*$'
                passModel:
                  description: >-
                    The provider is sent the name that the agent asked for, where the Secret has no
                    model.
                  type: boolean
                providerTools:
                  description: >-
                    The types of tool that the provider may run itself, written as aliases are; none
                    by default.
                  type: array
                  items: *pattern
                resources:
                  description: >-
                    As in a container. By default it requests 10m of CPU and 32Mi. Without a limit
                    on memory, it gets the controller's default.
                  type: object
                  properties:
                    requests: &quantities
                      type: object
                      additionalProperties:
                        x-kubernetes-int-or-string: true
                        pattern: '^\+?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$'
                        minimum: 0
                    limits: *quantities
                nodeSelector:
                  description: As in a pod.
                  type: object
                  additionalProperties: {type: string, maxLength: 63}
                tolerations:
                  description: As in a pod.
                  type: array
                  items:
                    type: object
                    properties:
                      key: {type: string}
                      operator: {type: string, enum: [Equal, Exists]}
                      value: {type: string}
                      effect: {type: string, enum: ["", NoSchedule, PreferNoSchedule, NoExecute]}
                      tolerationSeconds: {type: integer, format: int64}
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
