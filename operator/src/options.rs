//! The operator's flags, each of which is also an environment variable.

use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client};

use crate::api_call::{CallError, call};

const OPERATOR_CONTAINER: &str = "operator";

/// Runs the controllers of CacheCluster and CachePolicy.
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "epsilon-operator", version)]
pub struct Options {
    /// The name of this pod, under which it holds the Lease.
    #[arg(long, env = "EPSILON_POD_NAME")]
    pub pod_name: String,
    /// The namespace of this pod and of the Lease.
    #[arg(long, env = "EPSILON_POD_NAMESPACE")]
    pub pod_namespace: String,
    /// The namespaces to watch, separated by commas [default: all]
    #[arg(long, env = "EPSILON_NAMESPACES", value_delimiter = ',', value_parser = namespace)]
    namespaces: Vec<String>,
    /// The image for clusters that name none [default: this pod's own]
    #[arg(long, env = "EPSILON_NODE_IMAGE")]
    node_image: Option<String>,
    /// The port of /healthz, /readyz and /metrics.
    #[arg(long, env = "EPSILON_HTTP_PORT", default_value_t = 8080)]
    pub http_port: u16,
}

#[derive(Debug, thiserror::Error)]
pub enum OwnImageError {
    #[error("cannot read the pod {pod} to learn its image: {error}; outside a pod, set EPSILON_NODE_IMAGE")]
    Call { pod: String, error: CallError },
    #[error("the pod {pod} has no container named {OPERATOR_CONTAINER}; name it so, or set EPSILON_NODE_IMAGE")]
    NoContainer { pod: String },
}

impl Options {
    /// Each once; empty for all.
    pub fn namespaces(&self) -> Vec<String> {
        let mut namespaces: Vec<_> = self.namespaces.iter().filter(|name| !name.is_empty()).cloned().collect();
        namespaces.sort();
        namespaces.dedup();
        namespaces
    }

    /// Read from the pod unless it is given, so that whatever rewrites the operator's image rewrites the nodes' too.
    pub async fn node_image(&self, client: &Client) -> Result<String, OwnImageError> {
        if let Some(image) = self.node_image.clone().filter(|image| !image.is_empty()) {
            return Ok(image);
        }
        let pod = format!("{}/{}", self.pod_namespace, self.pod_name);
        match call(Api::<Pod>::namespaced(client.clone(), &self.pod_namespace).get(&self.pod_name)).await {
            Ok(own) => (own.spec.into_iter().flat_map(|spec| spec.containers))
                .find(|container| container.name == OPERATOR_CONTAINER)
                .and_then(|container| container.image)
                .ok_or(OwnImageError::NoContainer { pod }),
            Err(error) => Err(OwnImageError::Call { pod, error }),
        }
    }
}

/// An empty name is allowed, and ignored, since that is what a template makes of an empty list.
fn namespace(text: &str) -> Result<String, &'static str> {
    let name = text.trim();
    let is_legal = name.len() <= 63 && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    is_legal.then(|| name.to_owned()).ok_or("a namespace is at most 63 lower-case letters, digits and hyphens")
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    fn namespaces(list: &str) -> Option<Vec<String>> {
        let arguments = ["epsilon-operator", "--pod-name=a", "--pod-namespace=b", "--namespaces", list];
        Options::try_parse_from(arguments).ok().map(|options| options.namespaces())
    }

    #[test]
    fn a_list_of_namespaces_is_tidied_and_checked() {
        assert_eq!(namespaces("shop, analytics,shop,").unwrap(), ["analytics", "shop"]);
        assert_eq!(namespaces(""), Some(Vec::new()));
        assert_eq!(namespaces("shop analytics"), None);
    }
}
