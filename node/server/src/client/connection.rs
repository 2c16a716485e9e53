//! One client's socket: read all that has come, run it, and answer with one write.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use epsilon_resp::{Limits, Parser, Protocol, ProtocolError, Reply};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{timeout, timeout_at};
use tokio_rustls::server::TlsStream;

use super::backlog::{Backlog, SMALL_BYTES, Turn};
use super::buffers::{Buffers, MAX_KEPT_BYTES};
use super::pipeline::Pipeline;
use super::stagger::step_aside;
use super::{Port, Session};
use crate::health::Category;
use crate::memory::{self, Source};
use crate::node::Node;

/// The least room that a read is offered.
const READ_BYTES: usize = 16 << 10;
/// What a key may cost on its way, with some to spare, and so how many arguments a node's memory is good for.
const MEMORY_PER_ARGUMENT: usize = 1024;
const FAREWELL_PATIENCE: Duration = Duration::from_secs(5);

/// What a client's bytes travel over. Each kind gets its own code, so plain TCP pays nothing for TLS.
pub trait Transport: AsyncRead + AsyncWrite + Unpin {
    /// What is written to the socket itself reaches the client as it is.
    const IS_PLAIN: bool;

    fn tcp(&self) -> &TcpStream;

    /// Ready once a read may give something.
    fn poll_input(&self, context: &mut Context<'_>) -> Poll<io::Result<()>>;
}

impl Transport for TcpStream {
    const IS_PLAIN: bool = true;

    fn tcp(&self) -> &TcpStream {
        self
    }

    #[inline]
    fn poll_input(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_read_ready(context)
    }
}

impl Transport for Box<TlsStream<TcpStream>> {
    const IS_PLAIN: bool = false;

    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }

    /// What has been decrypted already will not make the socket readable again.
    fn poll_input(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let (socket, tls) = self.get_ref();
        if tls.wants_read() { socket.poll_read_ready(context) } else { Poll::Ready(Ok(())) }
    }
}

pub async fn serve_client(node: Arc<Node>, mut socket: impl Transport, worker: usize, port: Port) -> io::Result<()> {
    socket.tcp().set_nodelay(true)?;
    let patience = node.configuration.load().hold_time();
    if !node.wait_until(patience, || node.configuration.load().known).await {
        return close(&mut socket, b"-LOADING This node has not heard from its operator yet\r\n").await;
    }
    let Some(client) = node.clients.open(socket.tcp().peer_addr()?, socket.tcp().local_addr()?) else {
        node.health.record(Category::Client, 1, "refused, since the node has as many connections as it takes");
        return close(&mut socket, b"-ERR max number of clients reached\r\n").await;
    };
    let session = Session::new(node, client, worker, port);
    let mut connection = Connection { socket, parser: Parser::default(), session, turn: None, last_words: b"" };
    connection.serve().await?;
    (connection.parser, connection.turn, connection.session.queue) = Default::default();
    close(&mut connection.socket, connection.last_words).await
}

/// TLS has a closing message to send, which a client that does not read would hold up.
async fn close(socket: &mut impl Transport, last_words: &[u8]) -> io::Result<()> {
    let farewell = async {
        socket.write_all(last_words).await?;
        socket.shutdown().await
    };
    timeout(FAREWELL_PATIENCE, farewell).await?
}

struct Connection<T> {
    socket: T,
    parser: Parser,
    session: Session,
    turn: Option<Turn>,
    last_words: &'static [u8],
}

impl<T: Transport> Connection<T> {
    async fn serve(&mut self) -> io::Result<()> {
        let (mut protocol, mut held) = (Protocol::Resp2, None::<Box<Buffers>>);
        while !self.session.quitting {
            let is_open = match held.as_deref_mut() {
                None if self.session.queued_bytes() == 0 => self.await_input().await?,
                buffers => Box::pin(self.await_rest(buffers)).await?,
            };
            if !is_open {
                break;
            }
            memory::admit(&self.session.node, Source::Client).await;
            let buffers = held.get_or_insert_with(Buffers::borrow);
            buffers.output.protocol = protocol;
            self.session.client.collect_mail(&self.session.node, &mut buffers.output);
            buffers.input.reserve(READ_BYTES);
            // Not awaited: if the readiness was stale, the wait belongs above, where it can be ended.
            match futures::poll!(std::pin::pin!(self.socket.read_buf(&mut buffers.input))) {
                Poll::Ready(Ok(0)) => break,
                Poll::Ready(Ok(_)) => self.answer(buffers).await?,
                Poll::Ready(Err(error)) => return Err(error),
                Poll::Pending => self.send(&mut buffers.output, buffers.input.len()).await?,
            }
            protocol = buffers.output.protocol;
            if let Some(buffers) = held.take_if(|buffers| buffers.input.is_empty()) {
                buffers.give_back();
            }
        }
        Ok(())
    }

    /// Ends for mail too. `false` if the connection is to close instead.
    async fn await_input(&self) -> io::Result<bool> {
        poll_fn(|context| match self.session.client.is_closing(context.waker()) {
            true => Poll::Ready(Ok(false)),
            false if self.session.client.has_mail() => Poll::Ready(Ok(true)),
            false => self.socket.poll_input(context).map_ok(|()| true),
        })
        .await
    }

    /// As [`await_input`](Self::await_input), in the middle of a request or a transaction.
    async fn await_rest(&mut self, buffers: Option<&mut Buffers>) -> io::Result<bool> {
        let (session, node) = (&self.session, &self.session.node);
        let is_crowded = Backlog::is_crowded(node);
        let max_spare_bytes = if is_crowded { 0 } else { MAX_KEPT_BYTES };
        let (input_bytes, buffer_bytes) = buffers.map_or((0, 0), |it| (it.input.len(), it.trim_to(max_spare_bytes)));
        let hold = Backlog::hold(session, buffer_bytes + session.queued_bytes());
        self.turn.take_if(|_| !is_crowded);
        // Those who have had to make room give their memory back when they next run.
        if hold.has_ousted {
            tokio::task::yield_now().await;
        }
        if self.turn.is_none() && input_bytes > SMALL_BYTES && is_crowded {
            let closing = poll_fn(|context| match session.client.is_closing(context.waker()) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            });
            tokio::select! {
                turn = Backlog::turn(node) => self.turn = turn,
                () = closing => {}
            }
        }
        let is_open = match &self.turn {
            Some(turn) => timeout_at(turn.deadline(input_bytes), self.await_input()).await.ok(),
            None => Some(self.await_input().await),
        };
        if is_open.is_none() || hold.is_ousted() {
            self.last_words = b"-ERR too much memory is held for unfinished requests, and this one had stalled\r\n";
            return Ok(false);
        }
        is_open.unwrap_or(Ok(false))
    }

    /// Gives up on a client that is discarded while it is not reading.
    async fn send(&mut self, output: &mut Reply, input_bytes: usize) -> io::Result<()> {
        let (mut unsent, mut hold, session) = (&output.bytes[..], None, &self.session);
        poll_fn(|context| {
            let progress = poll_send(Pin::new(&mut self.socket), &mut unsent, context);
            if progress.is_pending() && !session.client.is_discarded() {
                hold = None;
                hold = Some(Backlog::hold(session, input_bytes + output.bytes.len() + session.queued_bytes()));
            }
            match progress {
                Poll::Pending if session.client.is_discarded() => {
                    Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()))
                }
                progress => progress,
            }
        })
        .await?;
        output.bytes.clear();
        Ok(())
    }

    async fn answer(&mut self, Buffers { input, batch, plan, output }: &mut Buffers) -> io::Result<()> {
        loop {
            let (limits, was_logged_in) = (self.limits(), self.session.logged_in);
            let parsed = self.parser.parse(input, &limits, batch);
            let mut pipeline = Pipeline::new(&self.session, input, batch, plan);
            if let Some(place) = pipeline.lone_place().filter(|_| input.len() <= READ_BYTES) {
                step_aside(&self.session.node, place).await;
            }
            while pipeline.advance(&mut self.session, T::IS_PLAIN.then_some(self.socket.tcp()), output).await {
                self.turn = None;
                self.send(output, input.len()).await?;
            }
            input.drain(..parsed.consumed);
            self.turn.take_if(|_| parsed.consumed > 0);
            match parsed.error {
                Some(_) if self.session.quitting => {}
                Some(_) if self.session.logged_in && !was_logged_in => continue,
                Some(error) => self.reject(error, &limits, output),
                None => {}
            }
            return self.send(output, input.len()).await;
        }
    }

    /// An argument may be somewhat larger than a value, so that a near miss gets an error that keeps the connection.
    fn limits(&self) -> Limits {
        if !self.session.logged_in {
            return Limits::BEFORE_LOGIN;
        }
        let configuration = self.session.node.configuration.load();
        let max_bytes = (2 * configuration.max_value_bytes()).max(1 << 20);
        Limits {
            max_arguments: configuration.share_bytes(MEMORY_PER_ARGUMENT).min(Limits::DEFAULT.max_arguments),
            max_argument_bytes: max_bytes.min(Limits::DEFAULT.max_argument_bytes),
            max_request_bytes: (max_bytes + (64 << 10)).min(Limits::DEFAULT.max_request_bytes),
            ..Limits::DEFAULT
        }
    }

    fn reject(&mut self, error: ProtocolError, limits: &Limits, output: &mut Reply) {
        use ProtocolError::{InvalidArgumentCount, InvalidArgumentLength, RequestTooLarge};
        match error {
            InvalidArgumentCount | InvalidArgumentLength | RequestTooLarge { .. } if !self.session.logged_in => {
                output.error(format_args!("NOAUTH Authentication required. {error}"));
            }
            InvalidArgumentLength => {
                output.error(format_args!("ERR {error}: it must be from 0 to {}", limits.max_argument_bytes));
            }
            InvalidArgumentCount => {
                output.error(format_args!("ERR {error}: it must be a number up to {}", limits.max_arguments));
            }
            _ => output.error(format_args!("ERR {error}")),
        }
        self.session.node.health.record(Category::Client, 1, "disconnected for a malformed or oversized request");
        self.session.quitting = true;
    }
}

/// TLS takes bytes that the socket has no room for yet, and sends them only when it is flushed.
#[inline]
fn poll_send(
    mut socket: Pin<&mut impl Transport>,
    unsent: &mut &[u8],
    context: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    while !unsent.is_empty() {
        match ready!(socket.as_mut().poll_write(context, unsent))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            sent_bytes => *unsent = &unsent[sent_bytes..],
        }
    }
    socket.poll_flush(context)
}
