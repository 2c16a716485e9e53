# These passwords are public. Replace the file with Secrets of your own:
#   kubectl create secret generic sales-password --from-literal=password=$(openssl rand -hex 16)
apiVersion: v1
kind: Secret
metadata:
  name: sales-password
data:
  password: cmVwbGFjZS1tZS1zYWxlcw==  # replace-me-sales
---
apiVersion: v1
kind: Secret
metadata:
  name: finance-password
data:
  password: cmVwbGFjZS1tZS1maW5hbmNl  # replace-me-finance
