//! `epsilon-node warm`, from each source into real nodes.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use epsilon_control::warmup::{Outcome, Plan, Source};
use parking_lot::Mutex;

use crate::disk::on_disk;
use crate::harness::{
    Certificates, Client, Cluster, KeyForm, Node, Reply, Spec, Volume, contained, policy, program, wait_until,
};

const FROM_FILE: &str = "warmup: {batchSize: 2, source: {file: \
                         {configMapName: data, key: data.csv, keyColumn: code, valueColumn: name}}}";

/// An HTTP origin that answers with the path, and has a list of keys at `/top`.
struct Shop {
    url: String,
    paths: Arc<Mutex<Vec<String>>>,
}

impl Shop {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shop = Self { url: format!("http://{}", listener.local_addr().unwrap()), paths: Arc::default() };
        let paths = shop.paths.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let head = BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
                let path = head.collect::<Vec<_>>()[0].split(' ').nth(1).unwrap().to_owned();
                let is_first = !paths.lock().contains(&path);
                let (status, body) = match path.as_str() {
                    "/top" | "/flaky" if is_first => (503, ""),
                    "/top" => (200, "\u{feff}a\r\np:b\r\n\r\np:a\r\nmine\r\nabsent\r\nflaky\r\nother:1\r\n"),
                    "/absent" => (404, ""),
                    "/broken" => (500, ""),
                    path => (200, path),
                };
                paths.lock().push(path.clone());
                _ = write!(stream, "HTTP/1.0 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            }
        });
        shop
    }

    fn policy(&self, source: &str) -> String {
        policy("p", &format!("origin: {{http: {{url: '{}/$(id)'}}}}, warmup: {{source: {{{source}}}}}", self.url))
    }
}

pub struct Redis {
    process: Child,
    pub address: SocketAddr,
}

impl Redis {
    pub fn start() -> Self {
        let address = free_address();
        let mut command = contained("redis-server");
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path))).stdout(Stdio::null());
        command.args(["--save", "", "--bind", "127.0.0.1", "--port", &address.port().to_string()]);
        let redis = Self { process: command.spawn().expect("redis-server must be installed"), address };
        wait_until("Redis listens", || TcpStream::connect(address).is_ok());
        redis
    }

    fn plan(&self) -> Plan {
        plan(Source::Redis { url: format!("redis://{}", self.address) })
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

fn plan(source: Source) -> Plan {
    let (policy, prefixes) = ("p".to_owned(), vec!["p:".to_owned()]);
    Plan {
        policy,
        prefixes,
        database: 0,
        source,
        batch_size: 50,
        timeout_ms: 60_000,
        dry_run: false,
        requests_per_second: None,
    }
}

fn config_map(content: &str) -> String {
    format!("---\napiVersion: v1\nkind: ConfigMap\nmetadata: {{name: data}}\ndata: {{data.csv: {content:?}}}\n")
}

fn warm(cache: SocketAddr) -> Command {
    let mut command = program();
    command.arg("warm").env("CACHE_URL", format!("redis://{cache}")).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// As the operator starts it.
fn job(cache: SocketAddr, plan: &Plan) -> Command {
    let mut command = warm(cache);
    command.env("CACHE_WARM_PLAN", serde_json::to_string(plan).unwrap());
    command
}

/// As a person starts it.
pub fn by_hand(node: &Node) -> Command {
    let mut command = warm(node.plain);
    command.arg("--policy").arg(node.policy_file());
    command
}

/// The exit code; the keys loaded, skipped and failed; and the error.
fn finish(child: Child) -> (i32, [u64; 3], String) {
    let output = child.wait_with_output().unwrap();
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    let Outcome { loaded, skipped, failed, error, .. } = serde_json::from_slice(&output.stdout).unwrap();
    (output.status.code().unwrap(), [loaded, skipped, failed], error.unwrap_or_default())
}

#[track_caller]
pub fn succeeds(command: &mut Command, loaded: u64, skipped: u64) {
    assert_eq!(finish(command.spawn().unwrap()), (0, [loaded, skipped, 0], String::new()));
}

#[track_caller]
fn fails(command: &mut Command, code: i32, cause: &str) -> [u64; 3] {
    let (exit_code, counts, error) = finish(command.spawn().unwrap());
    assert!(exit_code == code && error.contains(cause), "{exit_code}: {error}");
    counts
}

#[test]
fn a_file_fills_only_what_is_missing_and_a_dry_run_changes_nothing() {
    let file = config_map("Countries\r\n\r\nCODE;Name\r\nAT;Österreich\r\nBE;Belgium\r\nCH;Swiss\r\nx:1;Other\r\n");
    let longer = policy("x", "").replace("\"x:\"", "\"p:x:\"");
    let node = Node::with_policies(&(policy("p", FROM_FILE) + &longer + &file), &[]);
    let mut client = node.client();
    assert_eq!(client.call("SET p:BE newer"), "OK");

    succeeds(by_hand(&node).arg("--dry-run"), 2, 2);
    assert_eq!(client.call("DBSIZE"), 1);
    succeeds(by_hand(&node).arg("p"), 2, 2);
    assert_eq!(client.call("MGET p:AT p:BE p:CH").items(), ["Österreich", "newer", "Swiss"]);
    succeeds(&mut by_hand(&node), 0, 4);
    fails(by_hand(&node).arg("x"), 2, "no policy named x has a warmup; these do: p");
}

#[test]
fn a_flawed_file_loads_nothing_and_a_refused_row_spares_the_rest() {
    let limited = policy("p", &format!("limits: {{entrySize: 1Ki}}, {FROM_FILE}"));
    let node = Node::with_policies(&(limited.clone() + &config_map("code,name\nA,a\nB,b,c\n")), &[]);
    assert_eq!(fails(&mut by_hand(&node), 2, "data.csv, line 3: the row has 3 fields"), [0, 0, 0]);

    std::fs::write(node.policy_file(), limited + &config_map(&format!("code,name\nA,{}\nB,b\n", "a".repeat(2000))))
        .unwrap();
    assert_eq!(fails(&mut by_hand(&node), 2, "1 key failed"), [1, 0, 1]);
    assert_eq!(node.client().call("EPSILON.LEASE p:A NOWAIT").items()[0], "produce");
}

#[test]
fn a_list_is_fetched_from_the_origin_through_its_hiccups() {
    let shop = Shop::start();
    let longer = policy("x", "").replace("\"x:\"", "\"p:other:\"");
    let node = Node::with_policies(&(shop.policy(&format!("keys: {{url: '{}/top'}}", shop.url)) + &longer), &[]);
    assert_eq!(node.client().call("SET p:mine newer"), "OK");

    succeeds(by_hand(&node).arg("--dry-run"), 4, 2);
    assert_eq!(*shop.paths.lock(), ["/top", "/top"]);
    succeeds(&mut by_hand(&node), 3, 3);
    assert_eq!(node.client().call("MGET p:a p:b p:flaky p:mine").items(), ["/a", "/b", "/flaky", "newer"]);
    shop.paths.lock().sort();
    assert_eq!(shop.paths.lock().join(" "), "/a /absent /b /flaky /flaky /top /top /top");
}

#[test]
fn a_key_that_the_origin_keeps_failing_is_worth_another_run() {
    let manifests = Shop::start().policy("keys: {configMapName: data, key: data.csv}") + &config_map("broken\na\n");
    let node = Node::with_policies(&manifests, &[]);
    assert_eq!(fails(&mut by_hand(&node), 1, "HTTP status 500"), [1, 0, 1]);
}

#[test]
fn the_hottest_keys_return_to_their_databases() {
    let node = Node::with_policies(&Shop::start().policy("hottest: 2"), &[]);
    let mut client = node.client();
    client.call("GET p:cold");
    wait_until("two keys are hot", || {
        client.pipeline(["SELECT 0", "GET p:a", "SELECT 3", "GET p:b"].repeat(200));
        let hottest = format!("{:?}", client.call("EPSILON.HOTKEYS POLICY p COUNT 2"));
        hottest.contains("p:a") && hottest.contains("p:b")
    });
    assert_eq!(client.call("FLUSHALL"), "OK");

    succeeds(&mut by_hand(&node), 2, 0);
    let counts = client.pipeline(["DBSIZE", "EXISTS p:b", "SELECT 0", "DBSIZE", "EXISTS p:a"]);
    assert_eq!(counts.iter().filter(|count| **count == 1).count(), 4, "{counts:?}");
}

#[test]
fn every_type_moves_from_redis_into_a_cluster_with_its_ttl() {
    const READS: [&str; 5] =
        ["GET p:text", "HGET p:hash a", "LRANGE p:list 0 -1", "SMEMBERS p:set", "ZRANGE p:sorted 0 -1 WITHSCORES"];
    let redis = Redis::start();
    let mut old = Client::connect(redis.address);
    old.pipeline(["SET p:text a EX 5000", "HSET p:hash a 1", "RPUSH p:list a b", "SADD p:set 1", "ZADD p:sorted 2 a"]);
    old.pipeline((0..200).flat_map(|index| [format!("SET p:{index} old"), format!("SET q:{index} old")]));
    old.call("ACL SETUSER mover on >sesame ~* +@read");
    old.call("ACL SETUSER default off");
    let cluster = Cluster::start(Spec { policies: policy("p", ""), ..Spec::default() });
    let mut client = cluster.client(0);
    assert_eq!(client.call("SET p:7 newer"), "OK");

    let mut command = job(cluster.node(1).plain, &redis.plan());
    fails(&mut command, 2, "the Redis source answered NOAUTH");
    succeeds(command.env("CACHE_SOURCE_USERNAME", "mover").env("CACHE_SOURCE_PASSWORD", "sesame\n"), 204, 1);
    assert_eq!(client.pipeline(READS), old.pipeline(READS));
    assert_eq!(client.pipeline(["DBSIZE", "TTL p:hash"]), [205, -1]);
    assert_eq!(client.call("GET p:7"), "newer");
    assert!((4000..=5000).contains(&client.call("TTL p:text").integer()));
}

/// Passes one connection on to `server`, and calls `meanwhile` before the first `DUMP`.
fn intercept(listener: &TcpListener, server: SocketAddr, meanwhile: impl FnOnce()) {
    let (client, mut server) = (listener.accept().unwrap().0, TcpStream::connect(server).unwrap());
    let (mut replies, mut back) = (server.try_clone().unwrap(), client.try_clone().unwrap());
    std::thread::spawn(move || std::io::copy(&mut replies, &mut back));
    let mut meanwhile = Some(meanwhile);
    for line in BufReader::new(client).lines().map_while(Result::ok) {
        meanwhile.take_if(|_| line == "DUMP").into_iter().for_each(|meanwhile| meanwhile());
        server.write_all(format!("{line}\r\n").as_bytes()).unwrap();
    }
}

#[test]
fn what_is_written_or_invalidated_while_the_source_is_read_stays_so() {
    let (redis, node) = (Redis::start(), Node::with_policies(&policy("p", ""), &[]));
    Client::connect(redis.address).call("MSET p:written old p:deleted old p:group:1 old p:calm old");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let plan = plan(Source::Redis { url: format!("redis://{}", listener.local_addr().unwrap()) });
    let child = job(node.plain, &plan).spawn().unwrap();
    intercept(&listener, redis.address, || {
        node.client().pipeline(["SET p:written newer", "DEL p:deleted", "EPSILON.INVALIDATE PREFIX p:group:"]);
    });
    assert_eq!(finish(child), (0, [1, 3, 0], String::new()));
    assert_eq!(node.client().call("MGET p:written p:calm").items(), ["newer", "old"]);
    assert_eq!(node.client().call("EXISTS p:deleted p:group:1"), 0);
}

#[test]
fn the_rate_cap_holds_a_run_back_and_a_timeout_reports_how_far_it_came() {
    let (redis, node) = (Redis::start(), Node::with_policies(&policy("p", ""), &[]));
    Client::connect(redis.address).pipeline((0..20).map(|index| format!("SET p:{index} old")));
    let plan = Plan { requests_per_second: Some(1), timeout_ms: 1500, ..redis.plan() };
    let [loaded, ..] = fails(&mut job(node.plain, &plan), 2, "not done within 1.5s");
    assert!(loaded <= 2 && node.client().call("DBSIZE").integer() <= 2);
}

#[test]
fn values_on_disk_come_into_memory() {
    let volume = Volume::new(&on_disk("p", "write: {mode: Around}"));
    let node = volume.start(&[]);
    let mut client = node.client();
    client.pipeline((0..30).map(|index| format!("SET p:{index} value")));

    succeeds(job(node.plain, &plan(Source::Disk)).arg("--dry-run"), 30, 0);
    assert_eq!(client.call("EPSILON.PEEK p:1").items()[1], Reply::Null);
    succeeds(&mut job(node.plain, &plan(Source::Disk)), 30, 0);
    assert_eq!(client.call("EPSILON.PEEK p:1").items()[1], "value");
}

#[test]
fn a_run_waits_for_its_cache_and_logs_in_over_tls() {
    let (certificates, address) = (Certificates::new(KeyForm::ECDSA_PKCS8), free_address());
    let volume = Volume::new(&(policy("p", FROM_FILE) + &config_map("code,name\nA,a\n")));
    let root = format!("{}/root.crt", certificates.directory());
    let command = |password| {
        let mut command = warm(address);
        command.current_dir(volume.path()).args(["--policy", "policies.yaml"]).env("CACHE_PASSWORD", password);
        command.env("CACHE_URL", format!("rediss://localhost:{}", address.port()));
        command
    };
    let mut early = command("sesame").env("CACHE_CA_FILE", &root).spawn().unwrap();
    let mut log = BufReader::new(early.stderr.as_mut().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("trying again")));
    let port = address.port().to_string();
    let _node = volume.start(&["--port", &port, "--password", "sesame", "--tls-dir", certificates.directory()]);
    assert_eq!(finish(early), (0, [1, 0, 0], String::new()));

    succeeds(command("sesame").env("SSL_CERT_FILE", &root), 0, 1);
    fails(command("guess").env("CACHE_CA_FILE", &root), 2, "WRONGPASS");
    fails(&mut command("sesame"), 2, "invalid peer certificate");

    // As a Job does it: at an address that the certificate does not name.
    let pinned = |file: &str| {
        let mut command = command("sesame");
        command.env("CACHE_URL", format!("rediss://{address}"));
        command.env("CACHE_CERTIFICATE_FILE", format!("{}/{file}", certificates.directory()));
        command
    };
    succeeds(&mut pinned("tls.crt"), 0, 1);
    let mut misled = pinned("middle.crt").spawn().unwrap();
    let complaint = BufReader::new(misled.stderr.take().unwrap()).lines().nth(1).unwrap().unwrap();
    misled.kill().and_then(|()| misled.wait()).unwrap();
    assert!(complaint.contains("another certificate"), "{complaint}");
}

#[test]
fn plain_http_needs_no_authorities_and_takes_no_proxy() {
    let shop = Shop::start();
    let node = Node::with_policies(&shop.policy(&format!("keys: {{url: '{}/a'}}", shop.url)), &[]);
    let proxy = format!("http://{}", free_address());
    succeeds(by_hand(&node).arg("--dry-run").env("SSL_CERT_FILE", "/dev/null").env("HTTP_PROXY", proxy), 1, 0);
}
