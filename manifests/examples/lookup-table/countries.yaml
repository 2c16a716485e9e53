# GET country:JP answers with that row as JSON. A warm-up loads every row, and a miss reads the file again,
# so an edit of the table is served within the TTL.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: countries
spec:
  cluster: lookup
  prefixes: ["country:"]
  ttl:
    default: 10m
  origin:
    file: {configMapName: countries, key: countries.csv, keyColumn: code}
  warmup:
    source:
      file: {configMapName: countries, key: countries.csv, keyColumn: code}
---
# For a file of your own: kubectl create configmap countries --from-file=countries.csv
apiVersion: v1
kind: ConfigMap
metadata:
  name: countries
data:
  countries.csv: |
    code,name,currency
    BR,Brazil,BRL
    CI,Côte d'Ivoire,XOF
    JP,Japan,JPY
    KR,"Korea, Republic of",KRW
    NO,Norway,NOK
