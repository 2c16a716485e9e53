use std::sync::Arc;

use epsilon_control::message::Password;
use epsilon_control::origin::{self as spec, OriginSource};
use epsilon_origin::{Dialer, FetchError, Origin, Urgency};
use tokio::task::JoinSet;

use crate::web_server::{WebServer, certificate};
use crate::{MAX_BYTES, budget, eventually, fetch, fetch_as, text};

fn spec(server: &WebServer) -> spec::Origin {
    let headers = vec![("X-Token".to_owned(), Password("sesame\n".to_owned()))];
    crate::spec(OriginSource::Http { url: format!("{}/items/$(id)", server.url), headers })
}

async fn start(change: impl FnOnce(&mut spec::Origin)) -> (WebServer, Origin) {
    let server = WebServer::start(None, "").await;
    let mut spec = spec(&server);
    change(&mut spec);
    (server, Origin::new(&spec, budget()))
}

#[tokio::test]
async fn only_200_is_a_value_and_only_404_and_410_are_not_found() {
    let (server, origin) = start(|_| {}).await;
    let fetched = fetch(&origin, "a/b?c").await.unwrap().unwrap();
    assert_eq!((&*fetched.value, fetched.content_type.as_deref()), (&b"/items/a%2Fb%3Fc"[..], Some("text/x-path")));
    assert!(server.requests.lock()[0].contains("x-token: sesame\r\n"));
    for id in ["404", "410", "..", ""] {
        assert_eq!(fetch(&origin, id).await, Ok(None));
    }
    for status in [204, 206, 304, 403, 500] {
        assert_eq!(fetch(&origin, &status.to_string()).await, Err(FetchError::Status(status)));
    }
    assert!(matches!(fetch(&origin, "cut").await, Err(FetchError::Connection(_))));
    assert_eq!((server.requests.lock().len(), origin.usage().calls, origin.usage().failures), (9, 9, 6));
}

#[tokio::test]
async fn redirects_are_followed_on_the_server_and_nowhere_else() {
    let other = WebServer::start(None, "").await;
    let server = WebServer::start(None, &other.url).await;
    let origin = Origin::new(&spec(&server), budget());
    assert_eq!(text(&origin, "moved").await, "/new/place");
    assert_eq!(fetch(&origin, "loop").await, Err(FetchError::Redirect("too many times")));
    assert!(matches!(fetch(&origin, "away").await, Err(FetchError::Redirect(_))));
    assert!(other.requests.lock().is_empty());
}

#[tokio::test]
async fn https_needs_a_certificate_that_is_believed() {
    let certificate = certificate();
    let secure = WebServer::start(Some(&certificate), "").await;
    let plain = WebServer::start(None, &secure.url).await;
    let refusal = fetch(&Origin::new(&spec(&secure), budget()), "private").await.unwrap_err().to_string();
    assert!(refusal.contains("certificate") && !refusal.contains("private"), "{refusal}");

    let dialer = Dialer::trusting(certificate.cert.pem().as_bytes()).unwrap();
    assert_eq!(text(&Origin::with_dialer(&spec(&secure), budget(), dialer.clone()), "a").await, "/items/a");
    assert_eq!(text(&Origin::with_dialer(&spec(&plain), budget(), dialer), "away").await, "/arrived");
}

#[tokio::test]
async fn the_troubles_of_single_keys_do_not_open_the_breaker() {
    let (_server, origin) = start(|_| {}).await;
    for _ in 0..10 {
        for id in ["announced", "endless"] {
            assert_eq!(fetch(&origin, id).await, Err(FetchError::TooLarge { max_bytes: MAX_BYTES }));
        }
        assert_eq!(fetch(&origin, "400").await, Err(FetchError::Status(400)));
    }
    assert_eq!(origin.usage().breaker_trips, 0);
}

#[tokio::test]
async fn replies_that_together_exceed_the_budget_all_arrive() {
    let (_server, origin) = start(|_| {}).await;
    let origin = Arc::new(origin);
    let fetches = JoinSet::from_iter((0..50).map(|_| {
        let origin = origin.clone();
        async move { text(&origin, "largest").await.len() }
    }));
    assert_eq!(fetches.join_all().await, [MAX_BYTES; 50]);
}

#[tokio::test]
async fn an_open_breaker_spares_the_origin_and_closes_once_it_is_back() {
    let (server, origin) = start(|_| {}).await;
    while fetch(&origin, "503").await != Err(FetchError::BreakerOpen) {}
    assert_eq!((server.requests.lock().len(), origin.usage().breaker_open), (5, true));

    eventually(|| origin.has_spare_rate()).await;
    assert!(fetch_as(&origin, "a", Urgency::Background).await.unwrap().is_some());
    assert_eq!((origin.usage().breaker_open, origin.usage().breaker_trips), (false, 1));
}

#[tokio::test]
async fn a_silent_origin_times_out() {
    let (_server, origin) = start(|spec| spec.timeout_ms = 50).await;
    assert_eq!(fetch(&origin, "silent").await, Err(FetchError::TimedOut { timeout_ms: 50 }));
}

#[tokio::test]
async fn a_call_past_this_nodes_share_of_the_cap_never_reaches_the_origin() {
    let (server, origin) = start(|spec| spec.requests_per_second = 1).await;
    origin.set_share(0.01);
    assert_eq!(text(&origin, "a").await, "/items/a");
    assert!(!origin.has_spare_rate());
    for urgency in [Urgency::Waiting, Urgency::Background] {
        assert_eq!(fetch_as(&origin, "b", urgency).await, Err(FetchError::RateCapped));
    }
    assert_eq!(server.requests.lock().len(), 1);
    origin.set_share(1.0);
    assert_eq!(text(&origin, "c").await, "/items/c");
}

#[test]
fn settings_that_cannot_work_are_a_fault_that_quotes_no_secret() {
    for (url, header) in [("ftp://me:sesame@localhost/", "a"), ("http://localhost/", "sesame\nopen")] {
        let headers = vec![("X-Token".to_owned(), Password(header.to_owned()))];
        let origin = Origin::new(&crate::spec(OriginSource::Http { url: url.to_owned(), headers }), budget());
        assert!(!origin.usage().fault.unwrap().contains("sesame"));
    }
}
