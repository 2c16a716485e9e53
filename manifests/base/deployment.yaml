apiVersion: apps/v1
kind: Deployment
metadata:
  name: epsilon-operator
  namespace: epsilon-system
  labels:
    app.kubernetes.io/name: epsilon-operator
    app.kubernetes.io/part-of: epsilon
spec:
  # One holds the Lease and works; the other waits, so that failover outlives the loss of a host.
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: epsilon-operator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: epsilon-operator
        app.kubernetes.io/part-of: epsilon
    spec:
      serviceAccountName: epsilon-operator
      enableServiceLinks: false
      securityContext:
        # No UID is named, so a platform may assign any.
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: epsilon-operator
          matchLabelKeys: [pod-template-hash]
      # As a second constraint, zones would turn off the first on every host that has no zone label.
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: epsilon-operator
                matchLabelKeys: [pod-template-hash]
      containers:
        - name: operator
          image: localhost/epsilon:dev
          imagePullPolicy: IfNotPresent
          command: [/usr/local/bin/epsilon-operator]
          env:
            - name: EPSILON_POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: EPSILON_POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
          ports:
            # /healthz, /readyz and /metrics
            - name: http
              containerPort: 8080
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
            limits:
              memory: 512Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
