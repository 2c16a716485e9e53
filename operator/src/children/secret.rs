//! The Secret that tells an application how to connect, and the shape that all of a cluster's Secrets share.

use epsilon_control::REDIS_PORT;
use epsilon_control::message::Password;
use epsilon_crds::ValidCluster;
use epsilon_link::AUTHORITIES_FILE;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::metadata::child_metadata;
use super::names;
use crate::passwords::{Passwords, Previous};

pub(crate) const PASSWORD_KEY: &str = "password";
pub(crate) const PREVIOUS_PASSWORD_KEY: &str = "previousPassword";
pub(crate) const PREVIOUS_UNTIL_ANNOTATION: &str = "cache.epsilon.dev/previous-password-until";
pub(crate) const URI_KEY: &str = "uri";

#[derive(Clone, Debug, PartialEq)]
pub enum ClientPort {
    Plain,
    /// With no `authorities`, clients go by the public ones.
    Tls {
        authorities: Option<String>,
    },
}

/// The password is there even while none is required, so that clients can have it before it is.
pub fn connection_secret(cluster: &ValidCluster, passwords: &Passwords, port: &ClientPort) -> Secret {
    let uri =
        server_url(cluster, *port != ClientPort::Plain, Some(&passwords.present).filter(|_| cluster.auth_required));
    let (host, number) = (host(cluster), REDIS_PORT.to_string());
    let mut data = vec![("host", &*host), ("port", &number), (PASSWORD_KEY, &passwords.present.0), (URI_KEY, &uri)];
    if let ClientPort::Tls { authorities: Some(bundle) } = port {
        data.push((AUTHORITIES_FILE, bundle));
    }
    if passwords.previous != Previous::None {
        data.push((PREVIOUS_PASSWORD_KEY, passwords.previous().map_or("", |previous| &previous.0)));
    }
    let mut secret = secret(cluster, names::connection_secret(&cluster.name), data);
    if let Previous::Until(_, end) = &passwords.previous {
        secret.annotations_mut().insert(PREVIOUS_UNTIL_ANNOTATION.to_owned(), end.to_string());
    }
    secret
}

/// What clients have been told.
pub fn stored_port(connection_secret: &Secret) -> Option<ClientPort> {
    let authorities = text(connection_secret, AUTHORITIES_FILE).map(str::to_owned);
    let is_secure = text(connection_secret, URI_KEY)?.starts_with("rediss:");
    Some(if is_secure { ClientPort::Tls { authorities } } else { ClientPort::Plain })
}

pub(super) fn server_url(cluster: &ValidCluster, is_secure: bool, password: Option<&Password>) -> String {
    let scheme = if is_secure { "rediss" } else { "redis" };
    let login = password.map(|password| format!("default:{}@", utf8_percent_encode(&password.0, NON_ALPHANUMERIC)));
    format!("{scheme}://{}{}:{REDIS_PORT}", login.unwrap_or_default(), host(cluster))
}

fn host(cluster: &ValidCluster) -> String {
    format!("{}.{}.svc", cluster.name, cluster.namespace)
}

pub(crate) fn secret<'a>(
    cluster: &ValidCluster,
    name: String,
    data: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Secret {
    Secret {
        metadata: child_metadata(cluster, name),
        data: Some(data.into_iter().map(|(key, value)| (key.to_owned(), ByteString(value.into()))).collect()),
        ..Secret::default()
    }
}

pub(crate) fn text<'a>(secret: &'a Secret, key: &str) -> Option<&'a str> {
    str::from_utf8(&secret.data.as_ref()?.get(key)?.0).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::children::shop;

    fn connection(spec: serde_json::Value, port: &ClientPort) -> Secret {
        let passwords = Passwords { present: Password("p@ss/é".to_owned()), previous: Previous::None };
        connection_secret(&shop(spec), &passwords, port)
    }

    #[test]
    fn any_password_is_kept_as_it_is_and_escaped_in_the_uri() {
        let secret = connection(json!({}), &ClientPort::Plain);
        assert_eq!(text(&secret, "uri"), Some("redis://default:p%40ss%2F%C3%A9@shop.retail.svc:6379"));
        assert_eq!((text(&secret, "host"), text(&secret, "port")), (Some("shop.retail.svc"), Some("6379")));
        assert_eq!(text(&secret, "password"), Some("p@ss/é"));
    }

    #[test]
    fn without_auth_the_uri_has_no_password() {
        let secret = connection(json!({"auth": {"required": false}}), &ClientPort::Plain);
        assert_eq!(text(&secret, "uri"), Some("redis://shop.retail.svc:6379"));
    }

    #[test]
    fn what_clients_are_told_of_tls_is_read_back() {
        let secure = [None, Some("bundle".to_owned())].map(|authorities| ClientPort::Tls { authorities });
        for port in secure.into_iter().chain([ClientPort::Plain]) {
            assert_eq!(stored_port(&connection(json!({}), &port)), Some(port));
        }
    }
}
