//! Several nodes and their operator. The test plays Kubernetes: no process starts or ends unless it says so.

use std::collections::BTreeMap;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, SystemTime};

use epsilon_control::message::Settings;
use epsilon_control::{Assignment, Ordinal, PartitionMap, Partitioning};
use epsilon_link::issue::{Authority, Validity};
use epsilon_link::{AUTHORITIES_FILE, CERTIFICATE_FILE, KEY_FILE};
use epsilon_planner::coordinator::Goal;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::operator::Operator;
use super::{Client, Flow, Node, program, proxy, wait_until};

// Each node has an address of its own, and these are below the ports that the kernel hands out.
const CLUSTER_PORT: u16 = 16380;
const INTERNAL_PORT: u16 = 17379;

#[derive(Clone)]
pub struct Spec {
    pub nodes: u16,
    pub factor: u8,
    pub partitions: u16,
    pub threads: u16,
    pub memory: &'static str,
    /// The default is long, so that a busy machine causes no failover. A killed node is failed over at once anyway.
    pub failover_after_ms: u64,
    /// CachePolicy manifests.
    pub policies: String,
    /// Each ordinal has a volume, which outlives its processes.
    pub durable: bool,
    /// Peers reach each node through a proxy, whose address it announces.
    pub proxied: bool,
    /// Every node is on `::1`, so their cluster ports differ.
    pub ipv6: bool,
    /// The middle of the nodes' addresses, `127.x.y.*`.
    pub subnet: [u8; 2],
}

pub struct Cluster {
    pub spec: Spec,
    pub operator: Operator,
    uid: String,
    certificates: TempDir,
    pods: BTreeMap<Ordinal, Pod>,
    volumes: TempDir,
}

struct Pod {
    node: Node,
    internal: SocketAddr,
    flow: watch::Sender<Flow>,
}

impl Default for Spec {
    fn default() -> Self {
        Self {
            nodes: 3,
            factor: 2,
            partitions: 16,
            threads: 1,
            memory: "256Mi",
            failover_after_ms: 10_000,
            policies: String::new(),
            durable: false,
            proxied: false,
            ipv6: false,
            subnet: [fastrand::u8(1..255), fastrand::u8(..)],
        }
    }
}

impl Cluster {
    /// Returns once the cluster has settled.
    pub fn start(spec: Spec) -> Self {
        let mut cluster = Self::without_nodes(spec);
        cluster.resize(cluster.spec.nodes);
        cluster
    }

    pub fn without_nodes(spec: Spec) -> Self {
        let uid = format!("uid-{:x}", fastrand::u64(..));
        let validity = Validity::starting(SystemTime::now(), Duration::from_secs(86_400));
        let (authority, certificates) = (Authority::generate(&uid, validity).unwrap(), tempfile::tempdir().unwrap());
        let (node, trusted) = (authority.issue_node(validity).unwrap(), authority.certificate_pem());
        for (file, pem) in
            [(AUTHORITIES_FILE, trusted), (CERTIFICATE_FILE, &node.certificate_pem), (KEY_FILE, &node.key_pem)]
        {
            fs::write(certificates.path().join(file), pem).unwrap();
        }
        let goal = Goal {
            replicas: spec.nodes,
            replication_factor: spec.factor,
            partitions: spec.partitions,
            paused: false,
            durable: spec.durable,
            failover_after_ms: spec.failover_after_ms,
            replace_after_ms: 600_000,
        };
        let credentials = authority.issue_operator(validity).unwrap().credentials(&uid, trusted).unwrap();
        let operator = Operator::start(credentials, goal);
        operator.configure(|settings| settings.failover_after_ms = spec.failover_after_ms);
        let cluster =
            Self { spec, operator, uid, certificates, pods: BTreeMap::new(), volumes: tempfile::tempdir().unwrap() };
        cluster.set_policies(&cluster.spec.policies);
        cluster
    }

    pub fn node(&self, ordinal: Ordinal) -> &Node {
        &self.pods[&ordinal].node
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.pods.values().map(|pod| &pod.node)
    }

    pub fn client(&self, ordinal: Ordinal) -> Client {
        self.node(ordinal).client()
    }

    pub fn map(&self) -> PartitionMap {
        self.operator.state().coordinator.record().map.clone()
    }

    pub fn assignment(&self, key: &str) -> Assignment {
        let partition = Partitioning::new(self.spec.partitions).unwrap().of_key(key.as_bytes());
        self.operator.state().coordinator.record().map.partitions[usize::from(partition)].clone()
    }

    pub fn primary_of(&self, key: &str) -> Ordinal {
        self.assignment(key).primary.unwrap().ordinal
    }

    /// A key that starts with `prefix`, and whose primary is that node.
    pub fn key_on(&self, ordinal: Ordinal, prefix: &str) -> String {
        (0..10_000).map(|number| format!("{prefix}{number}")).find(|key| self.primary_of(key) == ordinal).unwrap()
    }

    /// Returns once every node has the new settings.
    pub fn configure(&self, change: impl FnOnce(&mut Settings)) {
        let fingerprint = self.operator.configure(change).fingerprint;
        wait_until("every node has the settings", || {
            let state = self.operator.state();
            let applied = state.coordinator.reports().filter(|(id, report, _)| {
                self.pods.contains_key(&id.ordinal) && report.settings_fingerprint == fingerprint
            });
            applied.count() == self.pods.len()
        });
    }

    pub fn set_policies(&self, manifests: &str) {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, manifests).unwrap();
        let checked = epsilon_crds::manifest::load(&[file.path()]);
        assert!(checked.findings.is_empty(), "{:?}", checked.findings);
        self.configure(|settings| settings.policies = checked.policies);
    }

    /// Starts the nodes that are missing, stops the others once they are drained, and returns when all has settled.
    pub fn resize(&mut self, nodes: u16) {
        self.operator.state().goal.replicas = nodes;
        for ordinal in 0..nodes {
            if !self.pods.contains_key(&ordinal) {
                self.start_node(ordinal);
            }
        }
        wait_until("the surplus nodes are drained", || self.operator.state().summary().pods == nodes);
        let surplus: Vec<_> = self.pods.keys().copied().filter(|&ordinal| ordinal >= nodes).collect();
        self.terminate(&surplus);
        self.settle();
    }

    /// Waits until the cluster is as its goal asks, with the processes that now run, and each of them is ready.
    pub fn settle(&self) {
        wait_until("the cluster settles", || {
            self.nodes().all(|node| node.get("/readyz").0 == 200) && self.operator.state().summary().settled
        });
    }

    /// Starts a process under that ordinal, at the address of any earlier one, and does not wait for it to join.
    pub fn start_node(&mut self, ordinal: Ordinal) {
        let Spec { subnet: [x, y], ipv6, proxied, partitions, threads, memory, .. } = self.spec;
        let ip: IpAddr =
            if ipv6 { Ipv6Addr::LOCALHOST.into() } else { Ipv4Addr::new(127, x, y, ordinal as u8 + 1).into() };
        let bind = || self.operator.runtime.block_on(TcpListener::bind((ip, 0))).unwrap();
        let internal = if ipv6 { bind().local_addr().unwrap() } else { SocketAddr::new(ip, INTERNAL_PORT) };
        let (flow, mut announced) = (watch::Sender::new(Flow::Open), ip.to_string());
        if proxied {
            let listener = bind();
            announced = listener.local_addr().unwrap().to_string();
            self.operator.runtime.spawn(proxy::relay(listener, internal, flow.subscribe()));
        }
        let mut command = program();
        command.arg("serve").env("CACHE_INTERNAL_TLS_DIR", self.certificates.path()).envs([
            ("CACHE_CLUSTER_UID", self.uid.clone()),
            ("CACHE_POD_NAME", format!("test-{ordinal}")),
            ("CACHE_ANNOUNCE", announced),
            ("CACHE_BIND", ip.to_string()),
            ("CACHE_CLUSTER_PORT", if ipv6 { 0 } else { CLUSTER_PORT }.to_string()),
            ("CACHE_INTERNAL_PORT", internal.port().to_string()),
            ("CACHE_PARTITIONS", partitions.to_string()),
            ("CACHE_THREADS", threads.to_string()),
            ("CACHE_MEMORY", memory.to_owned()),
        ]);
        if self.spec.durable {
            command.env("CACHE_DATA_DIR", self.volumes.path().join(ordinal.to_string()));
        }
        self.pods.insert(ordinal, Pod { node: Node::spawn(&mut command), internal, flow });
        self.operator.connect(ordinal, internal);
    }

    /// SIGKILL. The pod stays, with nothing listening at its address.
    pub fn kill(&mut self, ordinal: Ordinal) {
        self.pods.remove(&ordinal);
    }

    /// Deletes pods: SIGTERM, and a clean exit.
    pub fn terminate(&mut self, ordinals: &[Ordinal]) {
        ordinals.iter().for_each(|&ordinal| self.node(ordinal).terminate());
        for &ordinal in ordinals {
            assert!(self.pods.remove(&ordinal).unwrap().node.wait_for_exit().success());
            self.operator.disconnect(ordinal);
            self.operator.state().pods.remove(&ordinal);
        }
    }

    /// For the connections that peers make to a proxied node. Of two peers the lower dials to replicate, so for the
    /// last node that is all of its replication.
    pub fn set_flow(&self, ordinal: Ordinal, flow: Flow) {
        assert!(self.spec.proxied);
        self.pods[&ordinal].flow.send_replace(flow);
    }

    /// Undoes `operator.disconnect`.
    pub fn reconnect_operator(&mut self, ordinal: Ordinal) {
        self.operator.connect(ordinal, self.pods[&ordinal].internal);
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let state = self.operator.state();
            eprintln!("{:?}\n{:?}\n{:?}", state.summary(), state.notices, state.coordinator.record().map);
        }
    }
}
