# This key is public. Replace the file with a Secret of your own:
#   kubectl create secret generic catalog-signing-key --from-literal=key=$(openssl rand -hex 32)
apiVersion: v1
kind: Secret
metadata:
  name: catalog-signing-key
data:
  key: cmVwbGFjZS1tZQ==  # replace-me
