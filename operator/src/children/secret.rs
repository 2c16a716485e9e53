//! The Secret that tells an application how to connect, and the shape that all of a cluster's Secrets share.

use epsilon_control::REDIS_PORT;
use epsilon_control::message::Password;
use epsilon_crds::ValidCluster;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use ring::rand::SystemRandom;

use super::metadata::child_metadata;
use super::names;
use crate::digest::hex;

const PASSWORD_KEY: &str = "password";

/// The password is there even while none is required, so that clients can have it before it is.
pub fn connection_secret(cluster: &ValidCluster, password: &Password) -> Secret {
    let (host, port) = (format!("{}.{}.svc", cluster.name, cluster.namespace), REDIS_PORT.to_string());
    let uri = match cluster.auth_required {
        true => format!("redis://default:{}@{host}:{port}", utf8_percent_encode(&password.0, NON_ALPHANUMERIC)),
        false => format!("redis://{host}:{port}"),
    };
    let data = [("host", &*host), ("port", &port), (PASSWORD_KEY, &password.0), ("uri", &uri)];
    secret(cluster, names::connection_secret(&cluster.name), data)
}

/// Whatever is stored is the password, so editing the Secret changes it.
pub fn stored_password(connection_secret: &Secret) -> Option<Password> {
    text(connection_secret, PASSWORD_KEY).filter(|text| !text.is_empty()).map(|text| Password(text.to_owned()))
}

pub fn generate_password() -> Password {
    let random = ring::rand::generate::<[u8; 16]>(&SystemRandom::new()).expect("the kernel has random numbers");
    Password(hex(&random.expose()))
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

    #[test]
    fn any_password_is_kept_as_it_is_and_escaped_in_the_uri() {
        let password = Password("p@ss/é".to_owned());
        let secret = connection_secret(&shop(json!({})), &password);
        assert_eq!(text(&secret, "uri"), Some("redis://default:p%40ss%2F%C3%A9@shop.retail.svc:6379"));
        assert_eq!((text(&secret, "host"), text(&secret, "port")), (Some("shop.retail.svc"), Some("6379")));
        assert_eq!(stored_password(&secret), Some(password));
    }

    #[test]
    fn without_auth_the_uri_has_no_password() {
        let secret = connection_secret(&shop(json!({"auth": {"required": false}})), &generate_password());
        assert_eq!(text(&secret, "uri"), Some("redis://shop.retail.svc:6379"));
    }

    #[test]
    fn an_emptied_password_does_not_count() {
        assert_eq!(stored_password(&connection_secret(&shop(json!({})), &Password(String::new()))), None);
    }
}
