//! One client's socket: read all that has come, run it, and answer with one write.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use epsilon_resp::{Batch, Limits, Parser, Protocol, ProtocolError, Reply};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;

use super::pipeline::{Pipeline, Plan};
use super::{Port, Session};
use crate::memory::{self, Source};
use crate::node::Node;

/// The least room that a read is offered.
const READ_BYTES: usize = 16 << 10;
/// Buffers that have grown beyond this are not kept for the next request.
const MAX_POOLED_BYTES: usize = 512 << 10;
const MAX_POOLED_BUFFERS: usize = 16;
const FAREWELL_PATIENCE: Duration = Duration::from_secs(5);

/// What a client's bytes travel over. Each kind gets its own code, so plain TCP pays nothing for TLS.
pub trait Transport: AsyncRead + AsyncWrite + Unpin {
    fn tcp(&self) -> &TcpStream;

    /// Ready once a read may give something.
    fn poll_input(&self, context: &mut Context<'_>) -> Poll<io::Result<()>>;
}

impl Transport for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }

    #[inline]
    fn poll_input(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_read_ready(context)
    }
}

impl Transport for Box<TlsStream<TcpStream>> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }

    /// What has been decrypted already will not make the socket readable again.
    fn poll_input(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let (socket, tls) = self.get_ref();
        if tls.wants_read() { socket.poll_read_ready(context) } else { Poll::Ready(Ok(())) }
    }
}

/// A connection has these only while it is busy. So idle ones cost little, and busy ones share warm memory.
#[derive(Default)]
struct Buffers {
    input: Vec<u8>,
    batch: Batch,
    plan: Plan,
    output: Reply,
}

thread_local! {
    #[expect(clippy::vec_box, reason = "they move in and out for every request")]
    static POOL: RefCell<Vec<Box<Buffers>>> = const { RefCell::new(Vec::new()) };
}

pub async fn serve_client(node: Arc<Node>, mut socket: impl Transport, worker: usize, port: Port) -> io::Result<()> {
    socket.tcp().set_nodelay(true)?;
    let patience = node.configuration.load().hold_time();
    if !node.wait_until(patience, || node.configuration.load().known).await {
        return close(&mut socket, b"-LOADING This node has not heard from its operator yet\r\n").await;
    }
    let Some(client) = node.clients.open(socket.tcp().peer_addr()?, socket.tcp().local_addr()?) else {
        return close(&mut socket, b"-ERR max number of clients reached\r\n").await;
    };
    let mut connection =
        Connection { socket, parser: Parser::default(), session: Session::new(node, client, worker, port) };
    connection.serve().await?;
    close(&mut connection.socket, b"").await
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
}

impl<T: Transport> Connection<T> {
    async fn serve(&mut self) -> io::Result<()> {
        let (mut protocol, mut held) = (Protocol::Resp2, None::<Box<Buffers>>);
        while !self.session.quitting && self.await_input().await? {
            memory::admit(&self.session.node, Source::Client).await;
            let buffers = held.get_or_insert_with(|| POOL.with_borrow_mut(Vec::pop).unwrap_or_default());
            buffers.output.protocol = protocol;
            self.session.client.collect_mail(&self.session.node, &mut buffers.output);
            buffers.input.reserve(READ_BYTES);
            // Not awaited: if the readiness was stale, the wait belongs above, where it can be ended.
            match futures::poll!(std::pin::pin!(self.socket.read_buf(&mut buffers.input))) {
                Poll::Ready(Ok(0)) => break,
                Poll::Ready(Ok(_)) => self.answer(buffers).await?,
                Poll::Ready(Err(error)) => return Err(error),
                Poll::Pending => self.send(&mut buffers.output).await?,
            }
            protocol = buffers.output.protocol;
            if let Some(buffers) = held.take_if(|buffers| buffers.input.is_empty())
                && buffers.input.capacity() + buffers.output.bytes.capacity() <= MAX_POOLED_BYTES
            {
                POOL.with_borrow_mut(|pool| pool.extend((pool.len() < MAX_POOLED_BUFFERS).then_some(buffers)));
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

    /// Gives up on a client that is discarded while it is not reading.
    async fn send(&mut self, output: &mut Reply) -> io::Result<()> {
        let mut unsent = &output.bytes[..];
        poll_fn(|context| match poll_send(Pin::new(&mut self.socket), &mut unsent, context) {
            Poll::Pending if self.session.client.is_discarded() => {
                Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()))
            }
            progress => progress,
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
            while pipeline.advance(&mut self.session, output).await {
                self.send(output).await?;
            }
            input.drain(..parsed.consumed);
            match parsed.error {
                Some(_) if self.session.quitting => {}
                Some(_) if self.session.logged_in && !was_logged_in => continue,
                Some(error) => self.reject(error, &limits, output),
                None => {}
            }
            return self.send(output).await;
        }
    }

    /// An argument may be somewhat larger than a value, so that a near miss gets an error that keeps the connection.
    fn limits(&self) -> Limits {
        if !self.session.logged_in {
            return Limits::BEFORE_LOGIN;
        }
        let max_bytes = (2 * self.session.node.configuration.load().max_value_bytes()).max(1 << 20);
        Limits {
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
            _ => output.error(format_args!("ERR {error}")),
        }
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
