//! The CacheCluster and CachePolicy resources, their validation and their generated YAML.
