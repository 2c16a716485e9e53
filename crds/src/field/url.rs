//! Addresses of other servers. A message never repeats a URL, since a wrong one may hold a password.

use std::net::{Ipv4Addr, Ipv6Addr};

use schemars::Schema;
use schemars::transform::Transform;
use url::{Host, Url};

use super::template;
use crate::problems::refusal;
use crate::schema::Rule;

const MAX_LENGTH: usize = 2048;
const NO_CREDENTIALS: &str = "must not hold a user name or password, since the resource is no secret";
/// Where EC2 serves a machine's credentials over IPv6. Over IPv4 it is link-local, as on other clouds.
const EC2_METADATA: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

/// A URL with one of these two schemes: the plain one, and that with TLS.
#[derive(Clone, Copy)]
pub(crate) struct Address(&'static str, &'static str);

pub(crate) const HTTP: Address = Address("http", "https");
pub(crate) const REDIS: Address = Address("redis", "rediss");
pub(crate) const NATS: Address = Address("nats", "tls");

impl Address {
    fn requirement(self) -> String {
        format!("must start with {}:// or {}://", self.0, self.1)
    }

    pub fn read(self, written: &str) -> Result<String, String> {
        template::check(written, &[])?;
        self.check(written).map(|()| written.to_owned())
    }

    /// A URL in which `$(id)` or `$(key)` stands for a key.
    pub fn read_template(self, written: &str) -> Result<String, String> {
        self.check(written)?;
        template::check(written, &["id", "key"])?;
        if !written.contains("$(") {
            return Err("must hold $(id) or $(key), or every key would get the same value".to_owned());
        }
        Ok(written.to_owned())
    }

    fn check(self, written: &str) -> Result<(), String> {
        let parts = written.split_once("://").filter(|(scheme, _)| [self.0, self.1].contains(scheme));
        let (_, rest) = parts.ok_or_else(|| self.requirement())?;
        let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        if authority.contains('@') {
            return Err(NO_CREDENTIALS.to_owned());
        }
        if authority.contains("$(") {
            return Err("must have placeholders only in its path and query, so that no key can choose the host".into());
        }
        // The parser would drop or rewrite these, and so read another URL than was checked here.
        if written.contains(|character: char| character.is_whitespace() || character.is_control() || character == '\\')
        {
            return Err("must hold no space, line break or backslash; write a space as %20".to_owned());
        }
        if tail.contains('#') {
            return Err("must have no fragment, which is never sent; write # as %23".to_owned());
        }
        let url = Url::parse(written).map_err(|error| format!("must be a URL: {error}"))?;
        check_host(url.host_str().filter(|_| !authority.is_empty()).unwrap_or_default())?;
        let database = tail.strip_prefix('/').unwrap_or(tail);
        if self.0 == REDIS.0 && !database.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err("must end with the host, the port or a database number, as in redis://host:6379/2".to_owned());
        }
        Ok(())
    }
}

impl Transform for Address {
    fn transform(&mut self, schema: &mut Schema) {
        schema.insert("maxLength".into(), MAX_LENGTH.into());
        Rule::new(format!("self.matches('^({}|{})://')", self.0, self.1), self.requirement()).transform(schema);
        Rule::new("!self.matches('^[a-z]+://[^/?#]*@')", NO_CREDENTIALS).transform(schema);
    }
}

/// A broker, as `host:port`.
pub(crate) fn read_host_and_port(written: &str) -> Result<String, String> {
    if written.contains('@') {
        return Err(NO_CREDENTIALS.to_owned());
    }
    let parts = written.rsplit_once(':').filter(|(host, port)| !host.contains('/') && port.parse::<u16>().is_ok());
    let (host, _) = parts.ok_or_else(|| refusal(written, "must be a host and a port, such as kafka.shop.svc:9092"))?;
    check_host(host).map(|()| written.to_owned())
}

fn check_host(host: &str) -> Result<(), String> {
    let is_link_local = match Host::parse(host).map_err(|error| format!("must name a host: {error}"))? {
        Host::Domain(_) => false,
        Host::Ipv4(address) => address.is_link_local(),
        Host::Ipv6(address) => {
            address.is_unicast_link_local()
                || address == EC2_METADATA
                || address.to_ipv4_mapped().as_ref().is_some_and(Ipv4Addr::is_link_local)
        }
    };
    if is_link_local {
        return Err(format!("must not name the link-local address {host}, where clouds keep a machine's credentials"));
    }
    Ok(())
}
