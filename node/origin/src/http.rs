//! GET over HTTP and HTTPS.

use std::time::Duration;

use epsilon_control::message::Password;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, LOCATION};
use reqwest::{Response, Url, redirect};
use tokio::sync::OnceCell;

use crate::dialer::check_literal;
use crate::{Dialer, FetchError, Fetched, ReplyBudget};

const MAX_REDIRECTS: usize = 5;
const MAX_IDLE_CONNECTIONS: usize = 64;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_CONTENT_TYPE_BYTES: usize = 255;
/// A body that nobody wants is read up to here, since that keeps the connection for the next call.
const MAX_DISCARDED_BYTES: u64 = 16 * 1024;
const DISCARD_TIMEOUT: Duration = Duration::from_millis(50);

/// One document, or `None` if the server does not have it. The caller sets the timeout.
pub async fn download(url: &str, max_bytes: usize) -> Result<Option<Fetched>, FetchError> {
    Client::new(&[], Dialer::default())?.get(parse_url(url)?, max_bytes, &ReplyBudget::new(max_bytes)).await
}

pub(crate) fn parse_url(text: &str) -> Result<Url, FetchError> {
    let url = Url::parse(text).map_err(|cause| FetchError::Unusable(format!("url is not valid: {cause}")))?;
    if !matches!(url.scheme(), "http" | "https") {
        return Err(FetchError::Unusable("url must begin with http:// or https://".into()));
    }
    check_literal(url.host_str().unwrap_or_default())?;
    Ok(url)
}

pub(crate) struct Client {
    headers: HeaderMap,
    dialer: Dialer,
    built: OnceCell<reqwest::Client>,
}

impl Client {
    pub fn new(headers: &[(String, Password)], dialer: Dialer) -> Result<Self, FetchError> {
        let headers = headers.iter().map(|(name, value)| header(name, value)).collect::<Option<_>>();
        let wanted = "each entry of the headers' Secret must be a header's name with a value of one line";
        Ok(Self { headers: headers.ok_or(FetchError::Unusable(wanted.into()))?, dialer, built: OnceCell::new() })
    }

    pub async fn get(
        &self,
        mut url: Url,
        max_bytes: usize,
        budget: &ReplyBudget,
    ) -> Result<Option<Fetched>, FetchError> {
        let client = self.built.get_or_try_init(|| self.build()).await?;
        for _ in 0..=MAX_REDIRECTS {
            let response = client.get(url.clone()).send().await.map_err(failure)?;
            let status = response.status().as_u16();
            if status == 200 {
                return read(response, max_bytes, budget).await.map(Some);
            }
            let location = response.headers().get(LOCATION).cloned();
            discard(response).await;
            match (status, location) {
                (404 | 410, _) => return Ok(None),
                (301..=303 | 307 | 308, Some(location)) => url = follow(&url, location.as_bytes())?,
                _ => return Err(FetchError::Status(status)),
            }
        }
        Err(FetchError::Redirect("too many times"))
    }

    async fn build(&self) -> Result<reqwest::Client, FetchError> {
        reqwest::Client::builder()
            .tls_backend_preconfigured(self.dialer.tls().await?)
            .dns_resolver(self.dialer.clone())
            .no_proxy()
            .redirect(redirect::Policy::none())
            .user_agent(concat!("epsilon/", env!("CARGO_PKG_VERSION")))
            .default_headers(self.headers.clone())
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build()
            .map_err(failure)
    }
}

fn header(name: &str, value: &Password) -> Option<(HeaderName, HeaderValue)> {
    // A Secret made from a file ends with a line break.
    let mut value = HeaderValue::from_str(value.0.trim()).ok()?;
    value.set_sensitive(true);
    Some((name.parse().ok()?, value))
}

fn failure(error: reqwest::Error) -> FetchError {
    FetchError::connection(error.without_url())
}

fn follow(from: &Url, location: &[u8]) -> Result<Url, FetchError> {
    let invalid = FetchError::Redirect("to something that is no URL");
    let mut to = from.join(&String::from_utf8_lossy(location)).map_err(|_| invalid.clone())?;
    let is_upgrade = (from.scheme(), to.scheme()) == ("http", "https") && from.host() == to.host();
    if !is_upgrade && (from.scheme(), from.host(), from.port()) != (to.scheme(), to.host(), to.port()) {
        return Err(FetchError::Redirect("to another host, port or scheme, which is refused"));
    }
    to.set_username(from.username()).and_then(|()| to.set_password(from.password())).map_err(|()| invalid)?;
    Ok(to)
}

async fn read(mut response: Response, max_bytes: usize, budget: &ReplyBudget) -> Result<Fetched, FetchError> {
    let mut body = budget.body(max_bytes);
    body.check_length(response.content_length().unwrap_or(0))?;
    while let Some(chunk) = response.chunk().await.map_err(failure)? {
        body.push(&chunk).await?;
    }
    let content_type = response.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let content_type = content_type.filter(|text| text.len() <= MAX_CONTENT_TYPE_BYTES).map(str::to_owned);
    Ok(Fetched { value: body.finish(), content_type, ttl_ms: None })
}

async fn discard(response: Response) {
    if response.content_length().is_some_and(|bytes| bytes <= MAX_DISCARDED_BYTES) {
        let _ = tokio::time::timeout(DISCARD_TIMEOUT, response.bytes()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redirects_keep_to_the_server_or_move_up_to_https() {
        let follows = |from: &str, to: &str| follow(&from.parse().unwrap(), to.as_bytes()).is_ok();
        for to in ["/b", "b?c", "http://SHOP:80/b", "https://shop/b"] {
            assert!(follows("http://shop/a", to), "{to}");
        }
        for to in ["//other/b", "http://shop:81/", "https://other/", "http://shop@other/", "ftp://shop/", "\\\\other"] {
            assert!(!follows("http://shop/a", to), "{to}");
        }
        assert!(!follows("https://shop/a", "http://shop/a"));
    }

    #[test]
    fn a_link_local_address_is_refused_however_a_url_spells_it() {
        for host in ["169.254.7.7", "2851997447", "0xa9.0xfe.7.7", "169.254.1799", "[::ffff:a9fe:707]"] {
            assert!(matches!(parse_url(&format!("http://{host}/")), Err(FetchError::LinkLocal(_))), "{host}");
        }
    }
}
