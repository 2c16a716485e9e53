//! Webhook signatures, as in Standard Webhooks: an HMAC-SHA256 of `id.timestamp.body`.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use epsilon_control::message::Password;
use ring::hmac;

pub const ID_HEADER: &str = "webhook-id";
pub const TIMESTAMP_HEADER: &str = "webhook-timestamp";
pub const SIGNATURE_HEADER: &str = "webhook-signature";
/// How far a timestamp may be from the clock, either way.
pub const TOLERANCE_SECONDS: u64 = 300;
/// Each costs an HMAC of the body, and anyone may send them.
const MAX_SIGNATURES: usize = 8;

/// A request, with its three headers.
#[derive(Clone, Copy)]
pub struct Signed<'a> {
    pub id: &'a str,
    pub timestamp: &'a str,
    pub signatures: &'a str,
    pub body: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unproven {
    #[error("the headers {ID_HEADER}, {TIMESTAMP_HEADER} and {SIGNATURE_HEADER} are required")]
    Unsigned,
    #[error("{TIMESTAMP_HEADER} must be in Unix seconds, and within {TOLERANCE_SECONDS} s of now")]
    Stale,
    #[error("{SIGNATURE_HEADER} must be `v1,` and the Base64 of the HMAC-SHA256 of id.timestamp.body")]
    Mismatch,
}

/// The value of the signature header. `None` if `secret` is not a key.
pub fn sign(secret: &str, id: &str, timestamp: &str, body: &[u8]) -> Option<String> {
    Some(format!("v1,{}", BASE64_STANDARD.encode(hmac::sign(&key(secret)?, &content(id, timestamp, body)))))
}

impl Signed<'_> {
    /// Returns the timestamp.
    pub(crate) fn verify(&self, secrets: &[Password], now_seconds: u64) -> Result<u64, Unproven> {
        if [self.id, self.timestamp, self.signatures].contains(&"") {
            return Err(Unproven::Unsigned);
        }
        let timestamp = self.timestamp.parse::<u64>().ok();
        let timestamp =
            timestamp.filter(|sent| sent.abs_diff(now_seconds) <= TOLERANCE_SECONDS).ok_or(Unproven::Stale)?;
        let content = content(self.id, self.timestamp, self.body);
        let keys: Vec<_> = secrets.iter().filter_map(|secret| key(&secret.0)).collect();
        let tags = self.signatures.split(' ').filter_map(|signature| decode(signature.strip_prefix("v1,")?));
        // `hmac::verify` compares in constant time.
        let is_good = |tag: Vec<u8>| keys.iter().any(|key| hmac::verify(key, &content, &tag).is_ok());
        tags.take(MAX_SIGNATURES).any(is_good).then_some(timestamp).ok_or(Unproven::Mismatch)
    }
}

pub(crate) fn has_key(secrets: &[Password]) -> bool {
    secrets.iter().any(|secret| key(&secret.0).is_some())
}

/// `whsec_` is followed by Base64. Any other secret is the key itself, less the line end that an editor left.
fn key(secret: &str) -> Option<hmac::Key> {
    let secret = secret.trim_end_matches(['\r', '\n']);
    let bytes = secret.strip_prefix("whsec_").map_or_else(|| Some(secret.into()), decode)?;
    (!bytes.is_empty()).then(|| hmac::Key::new(hmac::HMAC_SHA256, &bytes))
}

fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

fn content(id: &str, timestamp: &str, body: &[u8]) -> Vec<u8> {
    [id.as_bytes(), timestamp.as_bytes(), body].join(&b'.')
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1_700_000_000;
    /// The signature is that of `openssl dgst -sha256 -hmac sesame`.
    const SIGNED: Signed<'_> = Signed {
        id: "msg_1",
        timestamp: "1700000000",
        signatures: "v1,iwdRpo7iAlpTUNHXjsO7UyMdwRQ7byt+pE9uEXcPdaA=",
        body: b"{}",
    };

    fn verify(signed: Signed<'_>, secrets: &[&str], now_seconds: u64) -> Result<u64, Unproven> {
        signed.verify(&secrets.iter().map(|&secret| Password(secret.to_owned())).collect::<Vec<_>>(), now_seconds)
    }

    #[test]
    fn any_signature_by_any_key_is_good_for_five_minutes_either_way() {
        for secrets in [&["sesame"][..], &["sesame\n"], &["whsec_c2VzYW1l"], &["newer", "sesame"]] {
            assert_eq!(verify(SIGNED, secrets, NOW), Ok(NOW));
        }
        let signatures = format!("v1a,AAAA v1,AAAA {}", SIGNED.signatures);
        assert_eq!(verify(Signed { signatures: &signatures, ..SIGNED }, &["sesame"], NOW), Ok(NOW));
        let at = [NOW - 301, NOW - 300, NOW + 300, NOW + 301].map(|now| verify(SIGNED, &["sesame"], now));
        assert_eq!(at, [Err(Unproven::Stale), Ok(NOW), Ok(NOW), Err(Unproven::Stale)]);
    }

    #[test]
    fn the_id_the_timestamp_and_the_body_are_all_signed() {
        for forged in [
            Signed { id: "msg_2", ..SIGNED },
            Signed { timestamp: "1700000001", ..SIGNED },
            Signed { body: b"{ }", ..SIGNED },
            Signed { signatures: "v1,", ..SIGNED },
        ] {
            assert_eq!(verify(forged, &["sesame"], NOW), Err(Unproven::Mismatch));
        }
    }

    #[test]
    fn an_empty_secret_is_no_key() {
        assert!(["", "\n", "whsec_", "whsec_?"].into_iter().all(|secret| key(secret).is_none()));
    }
}
