# Costly to make again: a write is acknowledged when it is on disk. The hottest are copied to every node that reads them.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: transcripts
spec:
  cluster: media
  prefixes: ["transcript:"]
  tiers: [L1, L2, L3]
  compression:
    algorithm: Zstd
---
# Written often: the disk may be a second behind.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: playback-positions
spec:
  cluster: media
  prefixes: ["position:"]
  tiers: [L2, L3]
  ttl:
    default: 30d
  write:
    mode: Behind
---
# Most are never read, so they take no memory until they are. JPEG does not compress.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: thumbnails
spec:
  cluster: media
  prefixes: ["thumbnail:"]
  tiers: [L2, L3]
  write:
    mode: Around
  compression:
    when: Never
