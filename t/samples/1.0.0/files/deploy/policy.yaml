# Written by deploy/generate from the Helm chart. It works in any namespace.
---
# Whoever can create a Job can mount any Secret of its namespace. This lets the controller's account
# create only Jobs that run an allowed image as it was built to run. Fields are allowed by name, so
# one that a later Kubernetes adds is refused too. The API server has filled in its defaults by now.
#
# The images are written here, not in a parameter: a missing parameter would either let every Job
# through or refuse other users' Jobs as well.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: tightbeam-jobs
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [batch], apiVersions: [v1], resources: [jobs], operations: [CREATE]}
  matchConditions:
    - name: from-the-controller
      expression: >-
        request.userInfo.username.matches(
          '^system:serviceaccount:[^:]+:tightbeam-controller$')
    # A Helm release brings a policy with its own images, and marks its namespace with this right.
    - name: without-a-policy-of-its-own
      expression: >-
        !authorizer.serviceAccount(request.namespace, 'tightbeam-own-policy')
          .group('policy.tightbeam.dev').resource('markers').namespace(request.namespace)
          .check('use').allowed()
  variables:
    - name: allowedImages
      expression: >-
        {
          "llm": ["tightbeam-llm-job:1.0.0"],
          "channel": ["tightbeam-channel-job:1.0.0"]
        }

    # dyn() lets an object's fields be listed.
    - {name: job, expression: dyn(object)}
    - {name: pod, expression: variables.job.spec.template.spec}
    - {name: container, expression: "variables.pod.containers[0]"}
    - name: type
      expression: variables.job.metadata.?labels[?'tightbeam.dev/type'].orValue('')
    - name: labels
      expression: >-
        {
          'app.kubernetes.io/part-of': 'sycophant',
          'tightbeam.dev/type': string(variables.type)
        }
    - name: otherLabels
      expression: >-
        [
          variables.type == 'llm' ? 'tightbeam.dev/model' : 'tightbeam.dev/channel',
          'batch.kubernetes.io/controller-uid', 'batch.kubernetes.io/job-name',
          'controller-uid', 'job-name'
        ]
    - name: envNames
      expression: >-
        [
          variables.type == 'llm' ? 'TIGHTBEAM_MODEL_NAME' : 'TIGHTBEAM_CHANNEL_NAME',
          'TIGHTBEAM_CONTROLLER_ADDR', 'TIGHTBEAM_CONTROLLER_CA', 'TIGHTBEAM_JOB_ID',
          'HTTPS_PROXY', 'NO_PROXY'
        ]
    - name: strayFields
      expression: >-
        variables.job.metadata.filter(f, !(f in [
          'name', 'namespace', 'labels', 'annotations', 'uid', 'creationTimestamp', 'generation',
          'managedFields'
        ])).map(f, "the Job's metadata." + f) +
        variables.job.spec.filter(f, !(f in [
          'template', 'backoffLimit', 'podReplacementPolicy', 'ttlSecondsAfterFinished',
          'parallelism', 'completions', 'completionMode', 'suspend', 'selector', 'manualSelector'
        ])).map(f, "the Job's " + f) +
        variables.job.spec.template.metadata.filter(f, !(f in [
          'labels', 'creationTimestamp'
        ])).map(f, "the pod's metadata." + f) +
        variables.pod.filter(f, !(f in [
          'containers', 'volumes', 'restartPolicy', 'automountServiceAccountToken',
          'enableServiceLinks', 'securityContext', 'nodeSelector', 'tolerations', 'dnsPolicy',
          'schedulerName', 'terminationGracePeriodSeconds'
        ])).map(f, "the pod's " + f) +
        variables.container.filter(f, !(f in [
          'name', 'image', 'imagePullPolicy', 'args', 'env', 'resources', 'securityContext',
          'volumeMounts', 'terminationMessagePath', 'terminationMessagePolicy'
        ])).map(f, "the container's " + f)

  # The first one that fails gives the message.
  validations:
    - expression: variables.type in ['llm', 'channel']
      message: the label tightbeam.dev/type must be llm or channel
    - expression: size(variables.strayFields) == 0
      messageExpression: variables.strayFields[0] + ' may not be set'
    - expression: size(variables.pod.containers) == 1 && variables.container.name == 'job'
      message: the pod must have one container, called job
    - expression: variables.container.image in variables.allowedImages[variables.type]
      messageExpression: >-
        'the image ' + variables.container.image + ' is not allowed for ' + variables.type +
        " Jobs; correct the resource's spec.image, or add it to the policy's allowedImages"

    # The image's other commands, such as `chat --token-file`, would send a file away.
    - expression: >-
        variables.type != 'llm' ||
        has(variables.container.args) && size(variables.container.args) == 2 &&
        variables.container.args[0] == '--idle-timeout' &&
        variables.container.args[1].matches('^[0-9]{1,8}$')
      message: an LLM Job's args must be --idle-timeout and a whole number
    - expression: variables.type != 'channel' || !has(variables.container.args)
      message: a Channel Job may have no args
    - expression: variables.container.?env.orValue([]).all(e, e.name in variables.envNames)
      messageExpression: "'env may set only ' + variables.envNames.join(', ')"
    - expression: variables.container.?env.orValue([]).all(e, e.all(f, f in ['name', 'value']))
      message: env may have only plain values, and no valueFrom

    # Under another name or path, a key could pass for a setting, a program or a file that is shown.
    - expression: >-
        size(variables.pod.?volumes.orValue([])) == 1 &&
        variables.pod.volumes[0].all(f, f in ['name', 'secret']) &&
        has(variables.pod.volumes[0].secret)
      message: the pod must have one volume, and that a Secret
    - expression: >-
        variables.pod.volumes[0].secret.all(f, f in ['secretName', 'optional', 'defaultMode']) &&
        variables.pod.volumes[0].secret.defaultMode == 420
      message: the Secret must be mounted whole, with no items and the default mode
    - expression: >-
        variables.container.?volumeMounts.orValue([]) == [{
          'name': dyn('credential'),
          'mountPath': dyn('/run/secrets/' + variables.type),
          'readOnly': dyn(true)
        }]
      messageExpression: >-
        'the only mount must be the volume credential, read-only and with no subPath, at ' +
        '/run/secrets/' + variables.type
    - expression: >-
        variables.container.terminationMessagePath == '/dev/termination-log' &&
        variables.container.terminationMessagePolicy == 'File'
      message: terminationMessagePath and terminationMessagePolicy must keep their defaults

    - expression: variables.pod.?automountServiceAccountToken.orValue(true) == false
      message: automountServiceAccountToken must be false
    - expression: variables.pod.?enableServiceLinks.orValue(true) == false
      message: enableServiceLinks must be false
    - expression: >-
        variables.pod.securityContext == {
          'runAsNonRoot': dyn(true), 'runAsUser': dyn(65534), 'runAsGroup': dyn(65534),
          'seccompProfile': dyn({'type': 'RuntimeDefault'})
        }
      message: >-
        the pod's securityContext must be exactly runAsNonRoot, user and group 65534, and the
        seccomp profile RuntimeDefault
    - expression: >-
        variables.container.?securityContext.orValue({}) == {
          'allowPrivilegeEscalation': dyn(false), 'readOnlyRootFilesystem': dyn(true),
          'capabilities': dyn({'drop': ['ALL']})
        }
      message: >-
        the container's securityContext must be exactly no privilege escalation, a read-only root,
        and all capabilities dropped
    - expression: >-
        variables.pod.dnsPolicy == 'ClusterFirst' &&
        variables.pod.schedulerName == 'default-scheduler' &&
        variables.pod.terminationGracePeriodSeconds == 30
      message: dnsPolicy, schedulerName and terminationGracePeriodSeconds must keep their defaults

    # A pod with another's labels would get that one's traffic and its network policy.
    - expression: >-
        [variables.job.metadata.labels, variables.job.spec.template.metadata.labels].all(labels,
          variables.labels.all(k, k in labels && labels[k] == variables.labels[k]) &&
          labels.all(k, k in variables.labels || k in variables.otherLabels))
      messageExpression: >-
        'the labels of the Job and its pod must be app.kubernetes.io/part-of=sycophant, ' +
        'tightbeam.dev/type=' + variables.type + ' and ' + variables.otherLabels[0] + ' alone'
    - expression: >-
        variables.job.metadata.?annotations.orValue({}).all(k, k == 'tightbeam.dev/revision')
      message: the Job's only annotation is tightbeam.dev/revision
    - expression: variables.job.metadata.name.startsWith('tightbeam-' + variables.type + '-')
      messageExpression: "'the name must start with tightbeam-' + variables.type + '-'"

    - expression: >-
        variables.job.spec.parallelism == 1 && variables.job.spec.?completions.orValue(0) == 1 &&
        variables.job.spec.completionMode == 'NonIndexed' && !variables.job.spec.suspend &&
        !variables.job.spec.?manualSelector.orValue(false)
      message: >-
        parallelism, completions, completionMode, suspend and manualSelector must keep their
        defaults
    - expression: >-
        variables.job.spec.backoffLimit == 0 && variables.pod.restartPolicy == 'Never' &&
        variables.job.spec.podReplacementPolicy == 'Failed' &&
        variables.job.spec.?ttlSecondsAfterFinished.orValue(0) == 30
      message: >-
        backoffLimit must be 0, restartPolicy Never, podReplacementPolicy Failed and
        ttlSecondsAfterFinished 30
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: tightbeam-jobs
spec:
  policyName: tightbeam-jobs
  validationActions: [Deny]
