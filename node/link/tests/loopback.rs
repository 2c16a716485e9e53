//! Real handshakes over loopback.

use std::time::{Duration, SystemTime};

use epsilon_control::NodeId;
use epsilon_control::message::{Purpose, ToNode};
use epsilon_link::issue::{Authority, Validity};
use epsilon_link::{Credentials, CredentialsError, FrameReader, LinkError, Stream, write_json};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

const PEER: NodeId = NodeId { ordinal: 0, incarnation: 1 };
const REPLICATION: Purpose = Purpose::Replication { from: PEER, to: PEER };

fn today() -> Validity {
    Validity::starting(SystemTime::now(), Duration::from_secs(86_400))
}

struct Cluster {
    uid: &'static str,
    authority: Authority,
}

impl Cluster {
    fn new(uid: &'static str) -> Self {
        Self { uid, authority: Authority::generate(uid, today()).unwrap() }
    }

    fn node(&self) -> Credentials {
        self.node_trusting(self.uid, &[self])
    }

    /// Shows this cluster's certificate, while expecting peers of `peer_uid`.
    fn node_trusting(&self, peer_uid: &str, trusted: &[&Cluster]) -> Credentials {
        let authorities: String = trusted.iter().map(|cluster| cluster.authority.certificate_pem()).collect();
        self.authority.issue_node(today()).unwrap().credentials(peer_uid, &authorities).unwrap()
    }

    fn operator(&self) -> Credentials {
        self.authority.issue_operator(today()).unwrap().credentials(self.uid, self.authority.certificate_pem()).unwrap()
    }
}

async fn meet(
    dialler: &Credentials,
    purpose: Purpose,
    acceptor: &Credentials,
) -> (Result<Stream, LinkError>, Result<(Stream, Purpose), LinkError>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let accepted = async { acceptor.accept(listener.accept().await?.0).await };
    tokio::join!(dialler.connect(listener.local_addr().unwrap(), purpose), accepted)
}

#[tokio::test]
async fn a_message_sent_right_behind_the_hello_is_not_lost() {
    let shop = Cluster::new("shop");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, operator) = (listener.local_addr().unwrap(), shop.operator());
    // Dropping the stream sends no TLS goodbye, as with a process that is killed.
    tokio::spawn(async move {
        let mut stream = operator.connect(address, Purpose::Control).await.unwrap();
        write_json(&mut stream, &ToNode::Dismiss).await.unwrap();
    });

    let (stream, purpose) = shop.node().accept(listener.accept().await.unwrap().0).await.unwrap();
    let mut reader = FrameReader::new(stream);
    assert_eq!(purpose, Purpose::Control);
    assert_eq!(reader.next_json().await.unwrap(), Some(ToNode::Dismiss));
    assert_eq!(reader.next().await.unwrap(), None);
}

#[tokio::test]
async fn a_node_of_another_cluster_is_neither_reached_nor_admitted() {
    let (shop, other) = (Cluster::new("shop"), Cluster::new("other"));
    // It trusts the shop, so each refusal is the shop's own.
    let stranger = other.node_trusting("shop", &[&shop]);
    assert!(matches!(meet(&shop.node(), REPLICATION, &stranger).await.0, Err(LinkError::Io(_))));
    assert!(matches!(meet(&stranger, REPLICATION, &shop.node()).await.1, Err(LinkError::Io(_))));
}

#[tokio::test]
async fn a_trusted_authority_does_not_excuse_another_clusters_name() {
    let (shop, other) = (Cluster::new("shop"), Cluster::new("other"));
    let (node, stranger) = (shop.node_trusting("shop", &[&shop, &other]), other.node_trusting("shop", &[&shop]));
    assert!(meet(&node, REPLICATION, &stranger).await.0.is_err());
    assert!(matches!(meet(&stranger, REPLICATION, &node).await.1, Err(LinkError::Forbidden { .. })));
}

#[tokio::test]
async fn a_node_cannot_open_a_control_stream() {
    let node = Cluster::new("shop").node();
    assert!(matches!(meet(&node, Purpose::Control, &node).await.1, Err(LinkError::Forbidden { .. })));
}

#[tokio::test]
async fn the_operator_cannot_open_a_peer_stream() {
    let shop = Cluster::new("shop");
    assert!(matches!(meet(&shop.operator(), REPLICATION, &shop.node()).await.1, Err(LinkError::Forbidden { .. })));
}

#[tokio::test]
async fn nodes_under_an_old_and_a_new_authority_meet_while_both_are_trusted() {
    let (old, new) = (Cluster::new("shop"), Cluster::new("shop"));
    let [first, second] = [&old, &new].map(|cluster| cluster.node_trusting("shop", &[&old, &new]));
    assert_eq!(meet(&first, REPLICATION, &second).await.1.unwrap().1, REPLICATION);
}

#[tokio::test]
async fn a_closed_port_is_told_from_a_silent_one() {
    let node = Cluster::new("shop").node();
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap();
    assert!(node.connect(address, REPLICATION).await.unwrap_err().is_refused());

    let listener = socket.listen(8).unwrap();
    let _silent_dialler = TcpStream::connect(address).await.unwrap();
    let tcp = listener.accept().await.unwrap().0;
    let (connected, accepted) = tokio::join!(node.connect(address, REPLICATION), node.accept(tcp));
    for error in [connected.unwrap_err(), accepted.unwrap_err()] {
        assert!(matches!(error, LinkError::TimedOut(_)) && !error.is_refused());
    }
}

#[test]
fn loaded_credentials_are_equal_until_the_files_change() {
    let shop = Cluster::new("shop");
    let directory = tempfile::tempdir().unwrap();
    let write = |file: &str, text: &str| std::fs::write(directory.path().join(file), text).unwrap();
    let load = || Credentials::load("shop", directory.path());
    assert!(load().unwrap_err().to_string().contains("ca.crt"));

    let [first, renewed] = [(); 2].map(|()| shop.authority.issue_node(today()).unwrap());
    write("ca.crt", shop.authority.certificate_pem());
    write("tls.crt", &first.certificate_pem);
    write("tls.key", &first.key_pem);
    let loaded = load().unwrap();
    assert_eq!(loaded, load().unwrap());

    write("tls.crt", &renewed.certificate_pem);
    assert!(matches!(load(), Err(CredentialsError::Tls(_))));
    write("tls.key", &renewed.key_pem);
    assert_ne!(loaded, load().unwrap());
}
