apiVersion: v2
name: epsilon
description: An operator that runs sharded, replicated, Redis-compatible caches
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
keywords: [cache, redis, operator]
