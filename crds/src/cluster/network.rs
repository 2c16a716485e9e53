//! How clients reach a cluster: with TLS or without, and from where.

use std::net::IpAddr;

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::names;
use crate::problems::{Review, refusal};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Tls {
    /// A Secret with `tls.crt` and `tls.key`, and `ca.crt` unless a public authority signed it. When absent: the
    /// operator issues and renews a certificate.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = &names::OBJECT)]
    pub secret_name: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct NetworkPolicy {
    /// The NetworkPolicy peers that may reach the client ports, which include that of the metrics. Warm-up Jobs always
    /// may. When absent: nobody else.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub from: Vec<NetworkPolicyPeer>,
}

pub(super) fn review_peers(review: &mut Review, peers: &[NetworkPolicyPeer]) {
    for (index, peer) in peers.iter().enumerate() {
        let field = format!("spec.networkPolicy.from[{index}]");
        if peer.ip_block.is_some() == (peer.pod_selector.is_some() || peer.namespace_selector.is_some()) {
            review.refuse(&field, "must have either ipBlock, or one or both of podSelector and namespaceSelector");
        }
        for (name, selector) in [("podSelector", &peer.pod_selector), ("namespaceSelector", &peer.namespace_selector)] {
            selector.iter().for_each(|selector| review_selector(review, &format!("{field}.{name}"), selector));
        }
        if let Some(block) = &peer.ip_block {
            review.take(&format!("{field}.ipBlock.cidr"), check_range(&block.cidr));
            for (index, range) in block.except.iter().flatten().enumerate() {
                review.take(&format!("{field}.ipBlock.except[{index}]"), check_range(range));
            }
        }
    }
}

fn review_selector(review: &mut Review, field: &str, selector: &LabelSelector) {
    names::review_labels(review, &format!("{field}.matchLabels"), selector.match_labels.iter().flatten());
    for (index, expression) in selector.match_expressions.iter().flatten().enumerate() {
        let has_values = expression.values.as_ref().is_some_and(|values| !values.is_empty());
        let operators = if has_values { ["In", "NotIn"] } else { ["Exists", "DoesNotExist"] };
        if !operators.contains(&expression.operator.as_str()) {
            let requirement = "must be In or NotIn with values, or Exists or DoesNotExist without";
            let field = format!("{field}.matchExpressions[{index}].operator");
            review.refuse(field, refusal(&expression.operator, requirement));
        }
    }
}

fn check_range(written: &str) -> Result<(), String> {
    let is_range = written.split_once('/').is_some_and(|(address, bits)| {
        let most_bits = address.parse().map(|address: IpAddr| if address.is_ipv4() { 32 } else { 128 });
        most_bits.is_ok_and(|most_bits| bits.parse().is_ok_and(|bits: u8| bits <= most_bits))
    });
    if is_range { Ok(()) } else { Err(refusal(written, "must be a range of addresses, such as 10.0.0.0/16")) }
}
