//! A stream to a scripted node, over real TLS on loopback.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use epsilon_control::message::{Settings, ToNode, ToOperator, Welcome};
use epsilon_control::report::Report;
use epsilon_control::{NodeId, Ordinal, PartitionMap};
use epsilon_link::issue::{Authority, Validity};
use epsilon_link::{Credentials, FrameReader, Stream, write_json};
use epsilon_operator::node_stream::{NodeEvent, NodeStream, Target};
use tokio::io::{ReadHalf, WriteHalf};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

const ORDINAL: Ordinal = 2;

struct Pod {
    listener: TcpListener,
    credentials: Credentials,
}

struct Node {
    reader: FrameReader<ReadHalf<Stream>>,
    writer: WriteHalf<Stream>,
}

struct Events(mpsc::Receiver<((), NodeEvent)>);

/// Polls are so far apart that each one seen is the effect of something that the test did.
async fn start() -> (Pod, NodeStream, Events) {
    let today = Validity::starting(SystemTime::now(), Duration::from_secs(86_400));
    let authority = Authority::generate("uid", today).unwrap();
    let [node, operator] = [authority.issue_node(today), authority.issue_operator(today)]
        .map(|identity| identity.unwrap().credentials("uid", authority.certificate_pem()).unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let target = Target { ordinal: ORDINAL, address: listener.local_addr().unwrap() };
    let (sender, events) = mpsc::channel(16);
    let stream = NodeStream::spawn(target, operator, Duration::from_secs(3600), (), sender);
    (Pod { listener, credentials: node }, stream, Events(events))
}

impl Pod {
    async fn welcome(&self, ordinal: Ordinal) -> Node {
        let (tcp, _) = soon(self.listener.accept()).await.unwrap();
        let (reader, mut writer) = tokio::io::split(self.credentials.accept(tcp).await.unwrap().0);
        let (id, address) = (NodeId { ordinal, incarnation: 1 }, self.listener.local_addr().unwrap());
        write_json(&mut writer, &ToOperator::Welcome(Welcome { id, address, map: None })).await.unwrap();
        Node { reader: FrameReader::new(reader), writer }
    }
}

impl Node {
    async fn next(&mut self) -> Option<ToNode> {
        soon(self.reader.next_json()).await.unwrap()
    }

    async fn expect<const COUNT: usize>(&mut self, messages: [ToNode; COUNT]) {
        for message in messages {
            assert_eq!(self.next().await, Some(message));
        }
    }
}

impl Events {
    async fn next(&mut self) -> NodeEvent {
        soon(self.0.recv()).await.unwrap().1
    }
}

async fn soon<T>(condition: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), condition).await.expect("nothing happened")
}

fn map(epoch: u64) -> Arc<PartitionMap> {
    Arc::new(PartitionMap { epoch, ..PartitionMap::default() })
}

fn poll(report_clock_ms: u64) -> ToNode {
    ToNode::Poll { report_clock_ms }
}

#[tokio::test]
async fn each_connection_gets_the_settings_and_then_only_the_latest_map() {
    let (pod, stream, _events) = start().await;
    stream.send_map(map(1));
    stream.send_map(map(2));
    stream.send_settings(Arc::default());
    for _connection in 0..2 {
        let settings = ToNode::Settings(Arc::new(Settings::default()));
        pod.welcome(ORDINAL).await.expect([settings, ToNode::Map(map(2)), poll(0)]).await;
    }
}

#[tokio::test]
async fn a_poll_echoes_the_latest_report_of_its_own_connection_once_a_map_has_been_sent() {
    let (pod, stream, mut events) = start().await;
    let mut node = pod.welcome(ORDINAL).await;
    node.expect([poll(0)]).await;
    let report = Report { clock_ms: 77, ..Report::default() };
    write_json(&mut node.writer, &ToOperator::Report(report.clone())).await.unwrap();
    assert!(matches!(events.next().await, NodeEvent::Connected(welcome) if welcome.id.ordinal == ORDINAL));
    assert_eq!(events.next().await, NodeEvent::Report(report));

    stream.set_poll_interval(Duration::from_secs(1800));
    node.expect([poll(0)]).await;
    stream.send_map(map(1));
    node.expect([ToNode::Map(map(1)), poll(77)]).await;
    stream.set_poll_interval(Duration::from_millis(1));
    node.expect([poll(77), poll(77), poll(77)]).await;
    drop(node);
    pod.welcome(ORDINAL).await.expect([ToNode::Map(map(1)), poll(0)]).await;
}

#[tokio::test]
async fn a_process_that_ends_shows_as_a_hangup_and_then_a_refusal() {
    let (pod, _stream, mut events) = start().await;
    let node = pod.welcome(ORDINAL).await;
    assert!(matches!(events.next().await, NodeEvent::Connected(_)));
    drop((pod, node));
    assert_eq!(events.next().await, NodeEvent::Disconnected { refused: false });
    assert_eq!(events.next().await, NodeEvent::Disconnected { refused: true });
}

#[tokio::test]
async fn another_node_at_the_address_is_told_nothing() {
    let (pod, stream, mut events) = start().await;
    stream.dismiss();
    assert_eq!(pod.welcome(ORDINAL + 1).await.next().await, None);
    assert_eq!(events.next().await, NodeEvent::Disconnected { refused: false });
}

#[tokio::test]
async fn a_dismissal_outlives_its_stream() {
    let (pod, stream, _events) = start().await;
    stream.dismiss();
    drop(stream);
    pod.welcome(ORDINAL).await.expect([ToNode::Dismiss]).await;
}

#[tokio::test]
async fn dropping_the_stream_hangs_up() {
    let (pod, stream, _events) = start().await;
    let mut node = pod.welcome(ORDINAL).await;
    node.expect([poll(0)]).await;
    drop(stream);
    assert_eq!(node.next().await, None);
}
