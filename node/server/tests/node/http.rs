//! The HTTP API.

use std::collections::BTreeSet;

use rustls::version::TLS13;
use serde_json::{Value, json};

use crate::harness::{
    Certificates, Cluster, KeyForm, Node, Origin, Request, Spec, encode, policy, program, wait_for, wait_until,
};

fn put(node: &Node, target: &str, value: impl Into<Vec<u8>>) -> String {
    node.request(&format!("PUT /api/cache/{target}")).body(value).send().expect(204).header("etag").to_owned()
}

#[test]
fn a_value_comes_back_with_all_that_was_said_of_it() {
    let node = Node::with_policies(&policy("chat", "eviction: {maxGroupsPerOwner: 1}"), &["--threads", "2"]);
    node.call("GET /api/cache/never").refused(404, "never there");
    node.client().pipeline(["SET chat:{u}:1:a v", "SET chat:{u}:2:a v"]);
    wait_until("the older group goes", || node.client().call("DBSIZE") == 1);
    node.call("GET /api/cache/chat:%7Bu%7D:1:a").refused(404, "evicted");
    let (value, target): (Vec<u8>, _) = ((0..=255).collect(), "/api/cache/a//b+c%20%FF%0D%0A?database=3");
    let written = node.request(&format!("PUT {target}&ttl=1h&tag=red&tag=a%2Cb+c")).header("Content-Type", "text/html");
    let written = written.body(value.clone()).send().expect(204);
    let read = node.request(&format!("GET {target}")).header("X-Correlation-Id", "order-7").send().expect(200);
    assert_eq!(read.body, value);
    for (name, expected) in [
        ("etag", written.header("etag")),
        ("content-type", "text/html"),
        ("epsilon-tags", "red,a%2Cb%20c"),
        ("x-correlation-id", "order-7"),
        ("x-content-type-options", "nosniff"),
        ("content-security-policy", "sandbox; default-src 'none'"),
    ] {
        assert_eq!(read.header(name), expected);
    }
    assert_eq!(written.header("x-correlation-id").len(), 32);
    assert!(read.header("age").parse::<u32>().unwrap() < 100);
    let status = read.header("cache-status");
    assert!(status.starts_with("Epsilon; hit; ttl=3") && status.ends_with("; detail=L2"), "{status}");
    let head = node.call(&format!("HEAD {target}")).expect(200);
    assert_eq!((head.header("content-length"), head.body.len()), ("256", 0));

    let mut client = node.client();
    client.call("SELECT 3");
    client.send_bytes(&encode(&[&b"STRLEN"[..], b"a//b+c \xff\r\n"]));
    assert_eq!(client.read(), 256);
    node.call(&format!("DELETE {target}")).expect(204);
    node.call(&format!("DELETE {target}")).problem(404);
    assert_eq!(node.call(&format!("GET {target}")).header("cache-status"), "Epsilon; fwd=miss; detail=removed");

    put(&node, "empty", "");
    let empty = node.call("GET /api/cache/empty").expect(200);
    assert_eq!((empty.header("content-type"), empty.body.len()), ("application/octet-stream", 0));
    put(&node, "brief?ttl=1ms", "v");
    let miss = wait_for("it expires", || Some(node.call("GET /api/cache/brief")).filter(|read| read.status != 200));
    assert_eq!(miss.header("cache-status"), "Epsilon; fwd=miss; detail=expired");
    miss.refused(404, "expired");
}

#[test]
fn conditions_are_judged_against_the_version() {
    let node = Node::start(&[]);
    let version = put(&node, "key", "old");
    let (listed, weak) = (format!(r#""other", {version}"#), format!("W/{version}"));
    let (matching, none_matching) = ("If-Match", "If-None-Match");
    // The statuses of GET, PUT and DELETE with the key there, and then with it absent.
    for (name, condition, statuses) in [
        (matching, &*version, [[200, 204, 204], [404, 412, 412]]),
        (matching, &listed, [[200, 204, 204], [404, 412, 412]]),
        (matching, "*", [[200, 204, 204], [404, 412, 412]]),
        (matching, r#""other""#, [[412, 412, 412], [404, 412, 412]]),
        (matching, &weak, [[412, 412, 412], [404, 412, 412]]),
        (matching, "unquoted", [[400; 3]; 2]),
        (none_matching, "*", [[304, 412, 412], [404, 201, 404]]),
        (none_matching, &listed, [[304, 412, 412], [404, 201, 404]]),
        (none_matching, &weak, [[304, 412, 412], [404, 201, 404]]),
        (none_matching, r#""other""#, [[200, 204, 204], [404, 201, 404]]),
    ] {
        for (preparation, statuses) in ["SET key old", "DEL key"].into_iter().zip(statuses) {
            for (method, status) in ["GET", "PUT", "DELETE"].into_iter().zip(statuses) {
                let before = node.client().pipeline([preparation, "GET key"]).remove(1);
                let response = node.request(&format!("{method} /api/cache/key")).header(name, condition).send();
                let has_changed = node.client().call("GET key") != before;
                let expected = (status, matches!(status, 201 | 204));
                assert_eq!((response.status, has_changed), expected, "{preparation}, {method}, {name}: {condition}");
            }
        }
    }
}

#[test]
fn a_mistake_is_named_and_changes_nothing() {
    let policies = policy("small", "limits: {entrySize: 1Ki}") + &policy("slow", "limits: {requestsPerSecond: 1}");
    let node = Node::with_policies(&policies, &[]);
    for (line, status, advice) in [
        ("PUT /api/cache/key?tll=5s", 400, "tll=5s: no such option; this route takes database, durability"),
        ("PUT /api/cache/key?ttl=60", 400, "ttl=60: must be a duration"),
        ("PUT /api/cache/key?ttl=0s", 400, "must be a duration"),
        ("PUT /api/cache/key?ttl=1s&ttl=2s", 400, "only once"),
        ("PUT /api/cache/key?database=16", 400, "from 0 to 15"),
        ("PUT /api/cache/key?durability=firm", 400, "memory, replicated, disk"),
        ("PUT /api/cache/key?durability=disk", 400, "no L3"),
        ("PUT /api/cache/key?tag=a%0D%0AX:+y", 400, "a tag"),
        ("PUT /api/cache/100%", 400, "%25"),
        ("GET /api/cache/key?tiers=L2,L4", 400, r#""L4" is not one of"#),
        ("GET /api/cache/key?timeout=1h", 400, "to 5m"),
        ("GET /api/keys?limit=0", 400, "from 1 to 10000"),
        ("POST /api/batch-get", 415, "application/json"),
        ("PATCH /api/cache/key", 405, "Allow"),
        ("PUT /api/cache/", 404, "/api/cache/{key}"),
    ] {
        node.call(line).refused(status, advice);
    }
    for (path, body, advice) in [
        ("batch-get", json!(["key"]), "JSON object"),
        ("batch-get", json!({"keys": [1]}), r#"a string or {"base64": "..."}"#),
        ("batch-get", json!({"keys": [{"base64": "?"}]}), "base64:"),
        ("invalidate", json!({"all": false}), "exactly one"),
        ("invalidate", json!({"tag": "a", "all": true}), "exactly one"),
        ("invalidate", json!({"tags": "a"}), "unknown field `tags`"),
        ("invalidate", json!({"tag": "a", "propagation": "soon"}), "guaranteed"),
    ] {
        node.request(&format!("POST /api/{path}")).json(body).send().refused(400, advice);
    }
    let write = || node.request("PUT /api/cache/small:1");
    write().header("X-Correlation-Id", "two words").send().refused(400, "X-Correlation-Id");
    write().header("Content-Encoding", "gzip").send().refused(415, "Content-Encoding");
    write().body([0; 2000]).send().refused(413, "limits.entrySize");
    assert_eq!(node.client().pipeline(["DBSIZE", "RPUSH list a"]), [0, 1]);
    node.call("GET /api/cache/list").problem(409);
    let limited =
        wait_for("the rate is passed", || Some(node.call("GET /api/cache/slow:1")).filter(|read| read.status != 404));
    limited.refused(429, "requestsPerSecond");
}

#[test]
fn any_node_reads_lists_and_invalidates_the_keys_of_all() {
    let cluster = Cluster::start(Spec { policies: policy("item", ""), ..Spec::default() });
    let [first, second, third] = [0, 1, 2].map(|ordinal| cluster.node(ordinal));
    let keys: Vec<_> = (10..40).map(|number| format!("item:{number}")).collect();
    for (index, key) in keys.iter().enumerate() {
        let version = put(first, &format!("{key}?tag=group{}&durability=replicated", index % 3), &**key);
        let read = second.call(&format!("GET /api/cache/{key}")).expect(200);
        assert_eq!((read.header("etag"), &*read.body), (&*version, key.as_bytes()));
    }
    put(first, "%FF", [0]);

    let batch =
        |keys: Value| third.request("POST /api/batch-get").json(json!({"keys": keys})).send().expect(200).json();
    let hits: Vec<_> = keys.iter().map(|key| json!({"key": key, "value": key})).collect();
    assert_eq!(batch(json!(keys)), json!({"hits": hits, "misses": []}));
    assert_eq!(
        batch(json!(["none", {"base64": "/w=="}, "none"])),
        json!({"hits": [{"key": {"base64": "/w=="}, "value": {"base64": "AA=="}}], "misses": ["none"]})
    );
    let list = |query: &str| {
        let (mut next, mut listed) = (Some(format!("/api/keys?limit=7&{query}")), Vec::new());
        while let Some(target) = next {
            let page = second.call(&format!("GET {target}")).expect(200).json();
            listed.extend(page["keys"].as_array().unwrap().clone());
            next = page["next"].as_str().map(str::to_owned);
        }
        listed
    };
    assert_eq!(list("prefix=item:"), keys);
    assert_eq!(list("from=item:12&before=item:26"), keys[2..16]);

    for (order, count, left) in [
        (json!({"tag": "group0", "count": true, "reason": "sale", "source": "shop"}), Some(10), 21),
        (json!({"key": "item:11"}), Some(1), 20),
        (json!({"prefix": "item:1"}), None, 15),
        (json!({"pattern": "item:?0", "propagation": "guaranteed"}), None, 13),
        (json!({"policy": "item"}), None, 1),
        (json!({"all": true}), None, 0),
    ] {
        let report = third.request("POST /api/invalidate").json(order.clone()).send().expect(200).json();
        assert!(
            report["state"] == "confirmed" && count.is_none_or(|count: u64| report["count"] == count),
            "{order}: {report}"
        );
        assert_eq!(list("").len(), left, "{order}");
    }
    let queued = first.request("POST /api/invalidate").json(json!({"tag": "any", "propagation": "eventual"}));
    assert_eq!(queued.send().expect(202).json(), json!({"state": "queued"}));
    assert_eq!(first.call("GET /api/stats").expect(200).json()["nodes"].as_array().unwrap().len(), 3);

    let key = cluster.key_on(2, "frozen:");
    third.freeze();
    for method in ["GET", "PUT"] {
        first.call(&format!("{method} /api/cache/{key}?timeout=50ms")).problem(504);
    }
}

#[test]
fn cache_status_follows_a_key_from_its_origin_until_it_is_stale() {
    let origin = Origin::start();
    let policies = policy("page", &format!("ttl: {{default: 1h}}, {}", origin.field("staleIfError: 1m")))
        + &policy("live", &format!("mode: Bypass, {}", origin.field("")));
    let cluster = Cluster::start(Spec { nodes: 2, policies, ..Spec::default() });
    let (node, key) = (cluster.node(0), cluster.key_on(1, "page:"));
    let read = |key: &str, query: &str, status: u16, [start, end]: [&str; 2]| {
        let response = node.call(&format!("GET /api/cache/{key}{query}")).expect(status);
        let told = response.header("cache-status");
        assert!(told.starts_with(start) && told.ends_with(end), "{told}");
        response
    };
    read(&key, "?tiers=L1,L2", 404, ["Epsilon; fwd=miss; detail=", ""]);
    let loaded = read(&key, "", 200, ["Epsilon; fwd=miss; stored;", "; detail=origin"]);
    assert!(loaded.header("content-type").starts_with("text/plain") && loaded.body.ends_with(b"@0"));
    assert_eq!(read(&key, "", 200, ["Epsilon; hit; ttl=3", "; detail=L2"]).header("etag"), loaded.header("etag"));
    read("page:none", "", 404, ["Epsilon; fwd=miss", "; detail=not-found"]);
    read("live:1", "", 200, ["Epsilon; fwd=bypass", "; detail=origin"]);
    origin.set(|behaviour| behaviour.is_held = true);
    node.call("GET /api/cache/page:slow?timeout=50ms").problem(504);

    origin.set(|behaviour| (behaviour.is_held, behaviour.is_down) = (false, true));
    put(node, &format!("{key}?ttl=1ms"), "old");
    wait_until("the key expires", || node.client().call(&format!("EXISTS {key}")) == 0);
    assert_eq!(read(&key, "", 200, ["Epsilon; fwd=stale; ttl=-", "; detail=L2"]).body, b"old");
    node.call("GET /api/cache/page:other").refused(502, "origin of policy page");
}

#[test]
fn a_request_chooses_its_tiers_and_is_told_which_served_it() {
    let policies = policy("deep", "tiers: [L1, L2, L3]");
    let cluster = Cluster::start(Spec { nodes: 2, durable: true, policies, ..Spec::default() });
    let (node, key) = (cluster.node(0), cluster.key_on(1, "deep:"));
    let status = |query: &str| node.call(&format!("GET /api/cache/{key}?{query}")).header("cache-status").to_owned();
    put(node, &format!("{key}?tiers=L3&durability=disk"), "cold");
    wait_until("it is on disk alone", || status("tiers=L2").ends_with("fwd=miss; detail=tier"));
    assert!(status("").ends_with("detail=L3"));
    put(node, &format!("{key}?tiers=L2"), "hot");
    wait_until("it is copied to this node", || status("").ends_with("detail=L1"));
    assert!(status("tiers=L2").ends_with("detail=L2"));
}

#[test]
fn the_password_opens_the_api_and_the_audit_trail_has_the_correlation_id() {
    let node = Node::spawn(program().arg("serve").env("CACHE_PASSWORD", "open:sesame"));
    let invalidate = || node.request("POST /api/invalidate").json(json!({"tag": "sale", "reason": "over\n"}));
    assert!(invalidate().send().expect(401).header("www-authenticate").starts_with("Basic"));
    invalidate().login("default", "wrong").send().problem(401);
    invalidate().login("other", "open:sesame").send().problem(401);
    invalidate().header("Authorization", "Basic ?").send().refused(401, "base64");
    for request in [
        invalidate().login("default", "open:sesame").header("X-Correlation-Id", "ticket-42"),
        invalidate().header("Authorization", "bearer open:sesame"),
    ] {
        let id = request.send().expect(200).header("x-correlation-id").to_owned();
        let line = wait_for("it is audited", || node.audit().into_iter().find(|line| line["correlationId"] == id));
        assert_eq!([&line["user"], &line["source"], &line["reason"]], ["default", "http", "over\n"]);
    }
    assert!(!node.log().contains("sesame"));
}

#[test]
fn with_tls_the_api_is_refused_in_the_clear() {
    let certificates = Certificates::new(KeyForm::ECDSA_SEC1);
    let node = Node::start(&["--tls-dir", certificates.directory()]);
    let secure = |request: Request| request.send_over(certificates.connect(node.http, &TLS13));
    node.call("PUT /api/cache/key").refused(403, "https://");
    secure(node.request("GET /api/cache/key")).problem(404);
    let value = vec![7; 4 << 20];
    secure(node.request("PUT /api/cache/key").body(value.clone())).expect(204);
    assert!(secure(node.request("GET /api/cache/key")).body == value);
}

#[test]
fn the_document_has_the_routes_methods_and_options_of_the_router_and_each_needs_a_login() {
    let node = Node::spawn(program().arg("serve").env("CACHE_PASSWORD", "sesame"));
    let document = node.call("GET /api/openapi.json").expect(200).json();
    let words = |list: &str| list.split(',').map(|word| word.trim().to_lowercase()).collect::<BTreeSet<_>>();
    let listed_after = |detail: String, lead: &str| words(detail.split_once(lead).unwrap().1);
    let paths = document["paths"].as_object().unwrap();
    assert_eq!(listed_after(node.call("GET /api").problem(404), " has "), paths.keys().cloned().collect());
    for (path, item) in paths {
        let call = |method: &str, query: &str| {
            node.call(&format!("{} {}{query}", method.to_uppercase(), path.replace("{key}", "k")))
        };
        let mut methods: BTreeSet<_> =
            item.as_object().unwrap().keys().filter(|key| *key != "parameters").cloned().collect();
        methods.extend(item.get("get").map(|_| "head".to_owned()));
        assert_eq!(words(call("patch", "").expect(405).header("allow")), methods, "{path}");
        for method in methods.iter().filter(|method| *method != "head" && item[method]["security"] != json!([])) {
            let parameters = item[method]["parameters"].as_array().unwrap().iter();
            let options = parameters
                .map(|parameter| document.pointer(&parameter["$ref"].as_str().unwrap()[1..]).unwrap())
                .filter(|parameter| parameter["in"] == "query")
                .map(|parameter| parameter["name"].as_str().unwrap().to_owned());
            assert_eq!(listed_after(call(method, "?x").problem(400), " takes "), options.collect(), "{method} {path}");
            call(method, "").problem(401);
        }
    }
    for (path, schema) in [("batch-get", "Batch"), ("invalidate", "Invalidation")] {
        let request = node.request(&format!("POST /api/{path}")).login("", "sesame").json(json!({"x": 0}));
        let fields =
            request.send().problem(400).split('`').skip(3).step_by(2).map(str::to_owned).collect::<BTreeSet<_>>();
        assert_eq!(
            fields,
            document["components"]["schemas"][schema]["properties"].as_object().unwrap().keys().cloned().collect()
        );
    }
}
