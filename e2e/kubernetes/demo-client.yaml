# A pod to run redis-cli in, with the password of the cluster shop.
apiVersion: v1
kind: Pod
metadata:
  name: client
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: client
      image: localhost/toolbox:latest
      imagePullPolicy: Never
      command: [sleep, inf]
      env:
        - name: REDISCLI_AUTH
          valueFrom:
            secretKeyRef: {name: shop-connection, key: password}
