//! The thread that keeps a site's connections: it listens, dials, and moves messages.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rustls::pki_types::ServerName;
use rustls::{AlertDescription, Error as TlsError};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::key::{PublicKey, SiteKey};
use super::message::{LONGEST_MESSAGE, Message};
use super::shared::Shared;
use super::tls;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// A connection on which no byte has come for this long is closed. A long message keeps it open.
const SILENCE: Duration = Duration::from_secs(6);
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// Further connections are closed at once while so many have yet to show their key.
const MOST_HANDSHAKES: usize = 64;
/// A connection with so many messages waiting is closed. Nodes then repeat what was lost.
const LONGEST_QUEUE: usize = 4096;
const FIRST_REDIAL: Duration = Duration::from_millis(50);
const LAST_REDIAL: Duration = Duration::from_secs(2);
/// How often changes that only time brings are looked for.
const TICK: Duration = Duration::from_millis(50);
/// How long a site that leaves waits for its last messages to be read.
const GOODBYE: Duration = Duration::from_secs(1);
/// The memory of a longer message is given back once it has been read.
const KEPT_BUFFER: usize = 8 << 20;
/// The bytes by which bandwidth is measured, once a connection.
const PROBE: usize = 64 << 10;

/// Runs until the site closes.
pub(super) async fn run(shared: Arc<Shared>, key: SiteKey, listener: Option<TcpListener>) {
    let listening =
        listener.map(|listener| tokio::spawn(listen(shared.clone(), key.clone(), listener)));
    let mut dialers = BTreeMap::<(PublicKey, String), JoinHandle<()>>::new();
    while let Some(wanted) = shared.tick() {
        dialers.retain(|target, dialer| {
            if !wanted.contains(target) {
                dialer.abort();
            }
            wanted.contains(target)
        });
        for target in wanted {
            let dial =
                || tokio::spawn(dial(shared.clone(), key.clone(), target.0, target.1.clone()));
            dialers.entry(target.clone()).or_insert_with(dial);
        }
        sleep(TICK).await;
    }
    if let Some(listening) = listening {
        listening.abort();
    }
    let began = Instant::now();
    while shared.state().open_connections > 0 && began.elapsed() < GOODBYE {
        sleep(TICK / 10).await;
    }
}

async fn listen(shared: Arc<Shared>, key: SiteKey, listener: TcpListener) {
    let gate = shared.clone();
    let acceptor = tls::acceptor(&key, move |key| gate.admits(key));
    let handshakes = Arc::new(Semaphore::new(MOST_HANDSHAKES));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(TICK).await;
            continue;
        };
        let Ok(permit) = handshakes.clone().try_acquire_owned() else { continue };
        let (shared, acceptor) = (shared.clone(), acceptor.clone());
        tokio::spawn(async move {
            let _ = stream.set_nodelay(true);
            let Ok(Ok(stream)) = timeout(HANDSHAKE_TIME, acceptor.accept(stream)).await else {
                return;
            };
            drop(permit);
            let presented = stream.get_ref().1.peer_certificates().and_then(|keys| keys.first());
            if let Some(neighbor) = presented.and_then(|key| PublicKey::from_der(key)) {
                serve(shared, neighbor, stream).await;
            }
        });
    }
}

async fn dial(shared: Arc<Shared>, key: SiteKey, neighbor: PublicKey, address: String) {
    let (connector, mut pause) = (tls::connector(&key, neighbor), FIRST_REDIAL);
    loop {
        if !shared.is_linked(neighbor) {
            let connect = async {
                let stream = TcpStream::connect(&address).await?;
                stream.set_nodelay(true)?;
                connector
                    .connect(ServerName::try_from("meshgrad").expect("it is a name"), stream)
                    .await
            };
            let began = Instant::now();
            match timeout(HANDSHAKE_TIME, connect).await.unwrap_or_else(|late| Err(late.into())) {
                // The task outlives this one, which ends when the address changes.
                Ok(stream) => drop(tokio::spawn(serve(shared.clone(), neighbor, stream)).await),
                Err(error) => shared.note_trouble(neighbor, describe(&error)),
            }
            pause = if began.elapsed() > HANDSHAKE_TIME {
                FIRST_REDIAL
            } else {
                LAST_REDIAL.min(2 * pause)
            };
        }
        sleep(pause).await;
    }
}

async fn serve(shared: Arc<Shared>, neighbor: PublicKey, stream: impl AsyncRead + AsyncWrite) {
    let (reader, writer) = tokio::io::split(stream);
    let (sender, queue) = mpsc::channel(LONGEST_QUEUE);
    let Some(connection) = shared.connect(neighbor, sender) else { return };
    let ended = tokio::select! {
        ended = read(&shared, neighbor, reader) => ended,
        Err(error) = write(&shared, queue, writer) => Err(error),
    };
    shared.disconnect(neighbor, connection, ended.err().map(|error| describe(&error)));
}

async fn read(
    shared: &Shared,
    neighbor: PublicKey,
    mut reader: impl AsyncRead + Unpin,
) -> io::Result<()> {
    // It grows only by what has arrived, whatever length is announced.
    let mut buffer = bytes::BytesMut::new();
    loop {
        while let Some(length) =
            buffer.first_chunk().map(|&length| u32::from_le_bytes(length) as usize)
        {
            if length > LONGEST_MESSAGE {
                return Err(io::Error::other("it sent a message that is too long"));
            } else if buffer.len() < 4 + length {
                break;
            }
            let frame = buffer.split_to(4 + length).freeze();
            let taken = Message::decode(&frame[4..])
                .and_then(|message| shared.receive(neighbor, message, &frame));
            taken.ok_or_else(|| io::Error::other("it sent a malformed message"))?;
            if length > KEPT_BUFFER {
                buffer = buffer[..].into();
            }
        }
        buffer.reserve(16 << 10);
        if timeout(SILENCE, reader.read_buf(&mut buffer)).await?? == 0 {
            return Ok(());
        }
    }
}

/// Ends once the queue is closed, and all that was in it is sent.
async fn write(
    shared: &Shared,
    mut queue: mpsc::Receiver<Bytes>,
    mut writer: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let ping = |padding: usize| {
        Message::Ping { sent: shared.nanos(), padding: vec![0; padding].into() }.framed()
    };
    writer.write_all(&ping(0)).await?;
    writer.write_all(&ping(PROBE)).await?;
    let mut heartbeats = tokio::time::interval(HEARTBEAT);
    heartbeats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    heartbeats.reset();
    loop {
        writer.flush().await?;
        let frame = tokio::select! {
            frame = queue.recv() => frame,
            _ = heartbeats.tick() => Some(ping(0)),
        };
        match frame {
            Some(frame) => writer.write_all(&frame).await?,
            None => return writer.shutdown().await,
        }
    }
}

/// Why a connection failed, for an operator.
fn describe(error: &io::Error) -> String {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(TlsError::InvalidCertificate(_)) => "another key answers at its address".into(),
        Some(TlsError::AlertReceived(AlertDescription::AccessDenied)) => {
            "it does not list this site's key".into()
        }
        Some(TlsError::AlertReceived(AlertDescription::NoApplicationProtocol)) => {
            "it runs another version of meshgrad".into()
        }
        _ if error.kind() == io::ErrorKind::TimedOut => "it does not answer".into(),
        _ if error.kind() == io::ErrorKind::UnexpectedEof => "the connection was closed".into(),
        _ => error.to_string(),
    }
}
