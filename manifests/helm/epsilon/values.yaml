# With these defaults the chart renders manifests/base, less its Namespace.

# One image holds the operator and the node.
image:
  repository: localhost/epsilon
  tag: dev
  # Such as sha256:4f1c...; it pins the tag.
  digest: ""
  pullPolicy: IfNotPresent
# For the operator's pods. A cache names its own, in its podTemplate.
imagePullSecrets: []
# The image of caches that name none. Empty: the operator's own, so an upgrade rolls them.
nodeImage: ""

# One leads, and the others stand by.
replicas: 2
resources:
  requests:
    cpu: 100m
    memory: 128Mi
  limits:
    memory: 512Mi
# Such as debug. Empty: info.
logLevel: ""

# The only namespaces that the operator sees and has rights in. They must exist. Empty: all.
namespaces: []

crds:
  # They are upgraded with the chart, and stay when it is uninstalled. Turn this off if something else manages them.
  install: true

nodeSelector: {}
tolerations: []
# These two replace the defaults, which keep the replicas in different zones and on different hosts where possible.
affinity: {}
topologySpreadConstraints: []
priorityClassName: ""
podLabels: {}
podAnnotations: {}
