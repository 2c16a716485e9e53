//! Which calls the operator makes, and what it makes of the answers, against a scripted API server on loopback.

use std::collections::VecDeque;
use std::sync::Arc;

use axum::http::{Method, StatusCode, Uri};
use axum::{Json, Router};
use epsilon_crds::{CacheCluster, CacheClusterStatus, ValidCluster};
use epsilon_operator::apply::{Applied, ApplyError, apply_child, apply_statefulset};
use epsilon_operator::children::{client_service, statefulset};
use epsilon_operator::claims::{ClaimFacts, Expansion, expand_claim};
use epsilon_operator::map_store::{Loaded, MapStore, Stored};
use epsilon_operator::platform::Platform;
use epsilon_operator::pods::{Deletion, PodFacts, delete_pod};
use epsilon_operator::status::{StatusWrite, StatusWriter};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Service;
use kube::core::DeserializeGuard;
use kube::{Client, Config, ResourceExt};
use parking_lot::Mutex;
use serde_json::{Value, json};

enum Answer {
    With(Value),
    /// The object that was sent, under this `resourceVersion`.
    Echo(&'static str),
    Refuse(u16, &'static str),
}

use Answer::{Echo, Refuse, With};

const NOT_FOUND: Answer = Refuse(404, "NotFound");

/// Each call as its method and the end of its path, with its body.
#[derive(Clone, Default)]
struct Calls(Arc<Mutex<Vec<(String, Value)>>>);

impl Calls {
    fn lines(&self) -> Vec<String> {
        self.0.lock().iter().map(|(line, _)| line.clone()).collect()
    }

    fn body(&self, index: usize) -> Value {
        self.0.lock()[index].1.clone()
    }
}

async fn api_server(script: impl Into<VecDeque<Answer>>) -> (Client, Calls) {
    let (script, calls) = (Arc::new(Mutex::new(script.into())), Calls::default());
    let seen = calls.clone();
    let answer = async move |method: Method, uri: Uri, body: String| {
        let mut body: Value = serde_json::from_str(&body).unwrap_or_default();
        let path = uri.path().rsplit("/retail/").next().unwrap();
        seen.0.lock().push((format!("{method} {path}"), body.clone()));
        match script.lock().pop_front().expect("the script has an answer for every call") {
            With(object) => (StatusCode::OK, Json(object)),
            Echo(version) => {
                body["metadata"]["resourceVersion"] = version.into();
                (StatusCode::OK, Json(body))
            }
            Refuse(code, reason) => {
                let status = json!({"kind": "Status", "status": "Failure", "code": code, "reason": reason});
                (StatusCode::from_u16(code).unwrap(), Json(status))
            }
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());
    let _installed_by_another_test = epsilon_link::crypto_provider().install_default();
    (Client::try_from(Config::new(url.parse().unwrap())).unwrap(), calls)
}

fn resource(version: &str, spec: Value) -> Value {
    let metadata = json!({"name": "shop", "namespace": "retail", "uid": "uid-1", "resourceVersion": version});
    json!({"apiVersion": "cache.epsilon.dev/v1alpha1", "kind": "CacheCluster", "metadata": metadata, "spec": spec})
}

fn shop(spec: Value) -> ValidCluster {
    serde_json::from_value::<CacheCluster>(resource("1", spec)).unwrap().validate().unwrap()
}

fn live_owner() -> Answer {
    With(resource("1", json!({})))
}

async fn created_service(spec: Value) -> Service {
    let (client, _) = api_server([NOT_FOUND, live_owner(), Echo("2")]).await;
    apply_child(&client, client_service(&shop(spec)), None).await.unwrap().into_object()
}

#[tokio::test]
async fn a_child_with_foreign_additions_costs_no_call() {
    let mut live = created_service(json!({})).await;
    live.annotations_mut().insert("example.com/seen".to_owned(), "yes".to_owned());
    live.finalizers_mut().push("example.com/hold".to_owned());
    let (client, calls) = api_server([]).await;
    let applied = apply_child(&client, client_service(&shop(json!({}))), Some(&live)).await.unwrap();
    assert_eq!((applied, calls.lines()), (Applied::Unchanged(live), Vec::new()));
}

#[tokio::test]
async fn a_field_that_is_no_longer_wanted_is_a_change() {
    let live = created_service(json!({"service": {"labels": {"team": "web"}}})).await;
    let (client, _) = api_server([live_owner(), Echo("3")]).await;
    let applied = apply_child(&client, client_service(&shop(json!({}))), Some(&live)).await.unwrap();
    assert!(matches!(applied, Applied::Updated(service) if !service.labels().contains_key("team")));
}

#[tokio::test]
async fn someone_elses_object_of_the_same_name_is_left_alone() {
    let (client, calls) = api_server([With(json!({"metadata": {"name": "shop"}}))]).await;
    let applied = apply_child(&client, client_service(&shop(json!({}))), None).await;
    assert!(matches!(applied, Err(ApplyError::NotOwned { .. })));
    assert_eq!(calls.lines(), ["GET services/shop"]);
}

#[tokio::test]
async fn no_child_is_made_for_a_cluster_that_is_going_gone_or_replaced() {
    let going = json!({"metadata": {"uid": "uid-1", "deletionTimestamp": "2026-01-01T00:00:00Z"}});
    for owner in [With(going), NOT_FOUND, With(json!({"metadata": {"uid": "uid-2"}}))] {
        let (client, calls) = api_server([NOT_FOUND, owner]).await;
        let applied = apply_child(&client, client_service(&shop(json!({}))), None).await;
        assert!(matches!(applied, Err(ApplyError::ClusterDeleted)));
        assert_eq!(calls.lines(), ["GET services/shop", "GET cacheclusters/shop"]);
    }
}

#[tokio::test]
async fn each_map_is_written_over_the_version_last_seen_even_after_a_conflict() {
    let script = [NOT_FOUND, live_owner(), Echo("5"), Echo("6"), Refuse(409, "Conflict"), NOT_FOUND];
    let (client, calls) = api_server(script).await;
    let mut store = MapStore::<u64>::new(client, &shop(json!({})));
    assert_eq!(store.load().await.unwrap(), Loaded::Missing);
    for (epoch, expected) in (1..).zip([Stored::Written, Stored::Written, Stored::Conflict, Stored::Conflict]) {
        assert_eq!(store.store(&epoch).await.unwrap(), expected);
    }
    assert_eq!(calls.lines()[2], "POST configmaps");
    assert_eq!([3, 4, 5].map(|call| calls.body(call)["metadata"]["resourceVersion"].take()), ["5", "6", "6"]);
}

#[tokio::test]
async fn a_status_is_written_once_though_the_watch_lags_or_the_resource_is_malformed() {
    for spec in [json!({}), json!({"replicas": "many"})] {
        let cached: DeserializeGuard<CacheCluster> = serde_json::from_value(resource("9", spec.clone())).unwrap();
        let (client, calls) = api_server([With(resource("10", spec))]).await;
        let mut writer = StatusWriter::new(client);
        for expected in [StatusWrite::Written, StatusWrite::Unchanged] {
            let status = CacheClusterStatus { observed_generation: 1, ..CacheClusterStatus::default() };
            assert_eq!(writer.write(&cached, status).await.unwrap(), expected);
        }
        assert_eq!(calls.lines(), ["PATCH cacheclusters/shop/status"]);
    }
}

#[tokio::test]
async fn a_pod_that_was_replaced_is_not_deleted() {
    let (client, calls) = api_server([Refuse(409, "Conflict")]).await;
    let (namespace, name, uid) = ("retail".to_owned(), "shop-0".to_owned(), "old".to_owned());
    let pod = PodFacts { namespace, name, uid, ..PodFacts::default() };
    assert_eq!(delete_pod(&client, &pod).await.unwrap(), Deletion::Gone);
    assert_eq!(calls.body(0)["preconditions"]["uid"], "old");
}

fn statefulset_with(l3: Value) -> StatefulSet {
    let platform = Platform {
        node_image: "epsilon:1".to_owned(),
        operator_namespace: "epsilon-system".to_owned(),
        assigns_volume_group: false,
    };
    statefulset(&shop(json!({"l3": l3})), &platform, 3).unwrap()
}

#[tokio::test]
async fn a_statefulset_with_other_claims_is_deleted_without_its_pods() {
    let small = json!({"size": "1Gi"});
    for (old, new) in [
        (Value::Null, small.clone()),
        (small.clone(), Value::Null),
        (small.clone(), json!({"size": "2Gi"})),
        (json!({"size": "1Gi", "storageClassName": "fast"}), small),
    ] {
        let mut live = statefulset_with(old);
        live.metadata.uid = Some("old".to_owned());
        let (client, calls) = api_server([live_owner(), Refuse(409, "AlreadyExists"), With(json!(live))]).await;
        assert_eq!(apply_statefulset(&client, statefulset_with(new), Some(&live)).await.unwrap(), None);
        assert_eq!(calls.lines()[2], "DELETE statefulsets/shop");
        assert_eq!(calls.body(2), json!({"propagationPolicy": "Orphan", "preconditions": {"uid": "old"}}));
    }
}

#[tokio::test]
async fn a_statefulset_stays_if_its_successor_would_be_refused() {
    let (client, calls) = api_server([live_owner(), Refuse(422, "Invalid")]).await;
    let (live, desired) = (statefulset_with(Value::Null), statefulset_with(json!({"size": "1Gi"})));
    assert!(matches!(apply_statefulset(&client, desired, Some(&live)).await, Err(ApplyError::Invalid { .. })));
    assert_eq!(calls.lines(), ["GET cacheclusters/shop", "POST statefulsets"]);
}

#[tokio::test]
async fn the_fate_of_the_volumes_changes_in_place() {
    let (client, calls) = api_server([live_owner(), Echo("3")]).await;
    let live = statefulset_with(json!({"size": "1Gi"}));
    let desired = statefulset_with(json!({"size": "1024Mi", "whenDeleted": "Delete"}));
    assert!(apply_statefulset(&client, desired, Some(&live)).await.unwrap().is_some());
    assert_eq!(calls.lines()[1], "PATCH statefulsets/shop");
}

#[tokio::test]
async fn a_claim_is_expanded_only_as_it_was_seen_and_a_refusal_is_no_error() {
    let (client, calls) = api_server([Echo("8"), Refuse(409, "Conflict"), Refuse(403, "Forbidden")]).await;
    let (namespace, name, version) = ("retail".to_owned(), "data-shop-0".to_owned(), "7".to_owned());
    let claim = ClaimFacts { namespace, name, version, ..ClaimFacts::default() };
    let size = shop(json!({"l3": {"size": "2Gi"}})).l3.unwrap().size;
    for expected in [Expansion::Requested, Expansion::Overtaken, Expansion::Refused(String::new())] {
        assert_eq!(expand_claim(&client, &claim, &size).await.unwrap(), expected);
    }
    let spec = json!({"resources": {"requests": {"storage": "2Gi"}}});
    assert_eq!(calls.body(0), json!({"metadata": {"resourceVersion": "7"}, "spec": spec}));
}
