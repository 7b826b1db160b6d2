//! The calls that subscribe to a network's snapshots and incidents.

use actix::prelude::SendError;
use actix::{Message, Recipient};
use crossbeam_channel::{Receiver, TrySendError};
use futures_channel::mpsc;
use futures_core::Stream;

use super::Network;
use crate::runtime::publisher::{INCIDENT_QUEUE, Sink};
use crate::{Incident, Snapshot};

/// Snapshots that a subscriber may fall behind by before it misses new ones.
const SNAPSHOT_QUEUE: usize = 64;

/// Room for the incidents from before a listener came, and as many again.
const LISTENER_QUEUE: usize = 2 * INCIDENT_QUEUE;

/// # Subscriptions
///
/// Each ends with the run. A reader that falls behind misses items, and never slows training.
impl Network {
    /// Every periodic snapshot from now on.
    pub fn subscribe(&self) -> Receiver<Snapshot> {
        let (sink, receiver) = channel(SNAPSHOT_QUEUE);
        self.0.publisher.subscribe(sink);
        receiver
    }

    /// The same as an async stream.
    pub fn snapshot_stream(&self) -> impl Stream<Item = Snapshot> + Send + Unpin + use<> {
        let (sink, receiver) = stream(SNAPSHOT_QUEUE);
        self.0.publisher.subscribe(sink);
        receiver
    }

    /// The same to an actor of the host's, whenever its mailbox has room.
    pub fn send_snapshots_to(&self, actor: Recipient<Snapshot>) {
        let send = move |snapshot| !matches!(actor.try_send(snapshot), Err(SendError::Closed(_)));
        self.0.publisher.subscribe(Box::new(send));
    }

    /// What the network has survived, from its start.
    pub fn incidents(&self) -> Receiver<Incident> {
        let (sink, receiver) = channel(LISTENER_QUEUE);
        self.0.publisher.listen(sink);
        receiver
    }

    /// The same as an async stream.
    pub fn incident_stream(&self) -> impl Stream<Item = Incident> + Send + Unpin + use<> {
        let (sink, receiver) = stream(LISTENER_QUEUE);
        self.0.publisher.listen(sink);
        receiver
    }

    /// The same to an actor of the host's. Incidents are rare, so they pass a full mailbox.
    pub fn send_incidents_to(&self, actor: Recipient<Incident>) {
        self.0.publisher.listen(Box::new(move |incident| {
            actor.do_send(incident);
            actor.connected()
        }));
    }
}

impl Message for Snapshot {
    type Result = ();
}

impl Message for Incident {
    type Result = ();
}

fn channel<T: Send + 'static>(room: usize) -> (Sink<T>, Receiver<T>) {
    let (sender, receiver) = crossbeam_channel::bounded(room);
    let send = move |item| !matches!(sender.try_send(item), Err(TrySendError::Disconnected(_)));
    (Box::new(send), receiver)
}

fn stream<T: Send + 'static>(room: usize) -> (Sink<T>, mpsc::Receiver<T>) {
    // The sender has one place of its own.
    let (mut sender, receiver) = mpsc::channel(room - 1);
    let send = move |item| !sender.try_send(item).is_err_and(|error| error.is_disconnected());
    (Box::new(send), receiver)
}
