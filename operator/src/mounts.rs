//! Checks of the Secrets that a cache pod mounts, so that no pod is started with one that it would refuse. A message
//! reads on from the Secret's name.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use epsilon_crds::references::{Entries, contents};
use epsilon_link::{AUTHORITIES_FILE, CERTIFICATE_FILE, KEY_FILE, crypto_provider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

const CURRENT: &str = "current";
const KEY_BYTES: usize = 32;

/// Returns the authorities that clients should trust, if the Secret names any.
pub fn check_certificate(entries: &Entries) -> Result<Option<String>, String> {
    let chain =
        CertificateDer::pem_slice_iter(contents::file(entries, CERTIFICATE_FILE)?).collect::<Result<Vec<_>, _>>();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| format!("must have certificates in PEM form under {CERTIFICATE_FILE}"))?;
    // The parser's own message may quote the key.
    let key = PrivateKeyDer::from_pem_slice(contents::file(entries, KEY_FILE)?)
        .map_err(|_| format!("must have a private key in PEM form, with no passphrase, under {KEY_FILE}"))?;
    CertifiedKey::from_der(chain, key, &crypto_provider())
        .map_err(|error| format!("must have under {KEY_FILE} the key of the first certificate: {error}"))?;
    // Only certificates are passed on, in case a key was pasted in beside them.
    let bundle = entries.get(AUTHORITIES_FILE).and_then(|bytes| str::from_utf8(bytes).ok());
    Ok(bundle.filter(|text| text.contains("BEGIN CERTIFICATE") && !text.contains("PRIVATE KEY")).map(str::to_owned))
}

pub fn check_disk_keys(entries: &Entries) -> Result<(), String> {
    let ids: Vec<_> = entries.keys().filter(|id| *id != CURRENT && !id.starts_with('.')).map(String::as_str).collect();
    if let Some(id) = ids.iter().find(|id| !is_disk_key(&entries[**id])) {
        return Err(format!("must have {KEY_BYTES} bytes under {id}: raw, as 64 hex digits, or in Base64"));
    }
    match entries.get(CURRENT) {
        _ if ids.is_empty() => Err("must have a key under an id of your choice".to_owned()),
        None if ids.len() == 1 => Ok(()),
        Some(current) if ids.iter().any(|id| id.as_bytes() == current.trim_ascii()) => Ok(()),
        _ => Err(format!("must have under {CURRENT} the id of the key to write with, one of {}", ids.join(", "))),
    }
}

fn is_disk_key(content: &[u8]) -> bool {
    let text = content.trim_ascii();
    matches!(content.get(KEY_BYTES..), Some(b"" | b"\n" | b"\r\n"))
        || text.len() == 2 * KEY_BYTES && text.iter().all(u8::is_ascii_hexdigit)
        || STANDARD_NO_PAD.decode(text.strip_suffix(b"=").unwrap_or(text)).is_ok_and(|key| key.len() == KEY_BYTES)
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use epsilon_link::issue::{Authority, Validity};

    use super::*;

    fn entries(pairs: &[(&str, &str)]) -> Entries {
        pairs.iter().map(|(key, value)| ((*key).to_owned(), value.as_bytes().to_vec())).collect()
    }

    #[test]
    fn disk_keys_are_taken_in_each_form_and_refused_without_being_shown() {
        let (raw, hex, base64) = ("k".repeat(32), "0a".repeat(32) + "\n", "CgoK".repeat(10) + "Cgo=\n");
        assert_eq!(check_disk_keys(&entries(&[("a", &raw)])), Ok(()));
        assert_eq!(check_disk_keys(&entries(&[("a", &hex), ("b", &base64), ("current", "b\n")])), Ok(()));
        for wrong in [&[][..], &[("a", "hush")], &[("a", &*raw), ("b", &*hex)], &[("a", &*raw), ("current", "hush")]] {
            assert!(check_disk_keys(&entries(wrong)).is_err_and(|message| !message.contains("hush")), "{wrong:?}");
        }
    }

    #[test]
    fn a_certificate_is_taken_only_with_its_own_key() {
        let validity = Validity::starting(SystemTime::now(), Duration::from_secs(60));
        let [one, other] = [(); 2].map(|()| Authority::generate("uid", validity).unwrap());
        let check = |key, bundle| {
            check_certificate(&entries(&[
                (CERTIFICATE_FILE, one.certificate_pem()),
                (KEY_FILE, key),
                (AUTHORITIES_FILE, bundle),
            ]))
        };
        assert_eq!(check(one.key_pem(), other.certificate_pem()), Ok(Some(other.certificate_pem().to_owned())));
        assert_eq!(check(one.key_pem(), ""), Ok(None));
        assert!(check(other.key_pem(), "").is_err() && check("junk", "").is_err());
    }
}
