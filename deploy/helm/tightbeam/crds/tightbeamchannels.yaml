apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tightbeamchannels.tightbeam.dev
spec:
  group: tightbeam.dev
  scope: Namespaced
  names:
    kind: TightbeamChannel
    singular: tightbeamchannel
    plural: tightbeamchannels
    shortNames: [tbc]
    categories: [tightbeam]
  versions:
    - name: v1
      served: true
      storage: true
      subresources: {status: {}}
      additionalPrinterColumns:
        - {name: Type, type: string, jsonPath: .spec.type}
        - {name: Target Model, type: string, jsonPath: .spec.targetModel}
        - {name: Secret, type: string, jsonPath: .spec.secretName}
        - {name: Ready, type: string, jsonPath: '.status.conditions[?(@.type=="Ready")].status'}
        - {name: Reason, type: string, jsonPath: '.status.conditions[?(@.type=="Ready")].reason'}
        - {name: Age, type: date, jsonPath: .metadata.creationTimestamp}
      schema:
        openAPIV3Schema:
          description: A bot on a chat platform. It always has one Job.
          type: object
          required: [spec]
          properties:
            spec:
              type: object
              required: [type, secretName]
              properties:
                type:
                  description: The chat platform.
                  type: string
                  enum: [discord, slack]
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
                targetModel:
                  description: The TightbeamModel that its messages are meant for.
                  type: string
                  maxLength: 253
                  pattern: '^[A-Za-z0-9._-]*$'
                client:
                  description: The TightbeamClient that gets its messages. If empty, "default".
                  type: string
                  pattern: '^[a-z0-9-]{0,63}$'
                allowFrom:
                  description: >-
                    The platform's ids of the users who may write. Absent means anyone, and an empty
                    list nobody.
                  type: array
                  maxItems: 256
                  items: {type: string, pattern: '^[A-Za-z0-9_-]{1,64}$'}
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
