//! Puts a key into a URL so that it stays data.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};
use reqwest::Url;

use crate::{FetchError, http};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// More than common servers take.
const MAX_URL_BYTES: usize = 32 * 1024;
/// How many proxies and frameworks in a row might each decode a path.
const MAX_DECODINGS: usize = 4;

pub(crate) struct Template(Url);

impl Template {
    pub fn parse(text: &str) -> Result<Self, FetchError> {
        let url = http::parse_url(text)?;
        if url.authority().contains("$(") {
            return Err(FetchError::Unusable("url may have $(id) and $(key) only in its path and query".into()));
        }
        Ok(Self(url))
    }

    /// `None` if no URL can safely name this key.
    pub fn url(&self, key: &[u8], id: &[u8]) -> Option<Url> {
        if key.len() > MAX_URL_BYTES {
            return None;
        }
        let mut url = self.0.clone();
        url.set_path(&fill(self.0.path(), key, id, stays_in_its_segment)?);
        if let Some(query) = self.0.query() {
            url.set_query(Some(&fill(query, key, id, |text| !text.is_empty())?));
        }
        (url.as_str().len() <= MAX_URL_BYTES).then_some(url)
    }
}

fn fill(template: &str, key: &[u8], id: &[u8], is_safe: fn(&[u8]) -> bool) -> Option<String> {
    let mut filled = template.to_owned();
    for (name, text) in [("$(key)", key), ("$(id)", id)] {
        if template.contains(name) {
            if !is_safe(text) {
                return None;
            }
            // `$` is escaped, so what is put in cannot be taken for the next name.
            filled = filled.replace(name, &percent_encode(text, ESCAPED).to_string());
        }
    }
    Some(filled)
}

/// Escaping is not enough: many servers decode a path first, and then resolve its dots and drop its `;parameters`.
fn stays_in_its_segment(text: &[u8]) -> bool {
    let mut text = text.to_vec();
    for _ in 0..MAX_DECODINGS {
        let decoded: Vec<u8> = percent_decode(&text).collect();
        if decoded == text {
            let segments = text.split(|byte| b"/\\".contains(byte));
            let mut names = segments.filter_map(|segment| segment.split(|&byte| byte == b';').next());
            return names.clone().any(|name| !name.is_empty()) && !names.any(|name| matches!(name, b"." | b".."));
        }
        text = decoded;
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(id: &[u8]) -> Option<String> {
        let template = Template::parse("http://shop/items/$(id)?key=$(key)").unwrap();
        template.url(b"$(id)&", id).map(String::from)
    }

    #[test]
    fn every_byte_that_means_something_in_a_url_is_escaped() {
        assert_eq!(
            url(b"a/b?c#d@e f%\r\n\0\xff..").unwrap(),
            "http://shop/items/a%2Fb%3Fc%23d%40e%20f%25%0D%0A%00%FF..?key=%24%28id%29%26"
        );
    }

    #[test]
    fn ids_that_could_leave_their_segment_have_no_url() {
        for id in ["", ".", "..", "/", "%2e", "%2E%2e", ".%252e", "../a", "a/../b", "..\\a", "..%2fa", "..;/a"] {
            assert_eq!(url(id.as_bytes()), None, "{id}");
        }
        assert_eq!(url(&[b' '; MAX_URL_BYTES / 2]), None);
    }

    #[test]
    fn a_key_cannot_choose_the_server() {
        for text in ["http://$(id)/", "http://shop$(id)", "http://shop:$(id)/", "http://$(id)@shop/", "$(key)"] {
            assert!(Template::parse(text).is_err(), "{text}");
        }
    }
}
