//! A channel whose sender never waits, and whose backlog stays small all the same.
//!
//! A run cannot pause for a slow caller: its provider would time out, and paid work would be lost.
//! So once the caller is far behind, streamed pieces are merged into the items that are already
//! waiting. The backlog then has a few items for each step of the run, however much they stream.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::mpsc;

use crate::Locked;

/// Until this many items wait, each is delivered just as it was sent.
pub const MERGE_AFTER: usize = 256;

/// An item that can be merged with those that are waiting.
pub trait Coalesce: Sized {
    /// Merges `self` into an item of `backlog` if that loses nothing, and otherwise appends it.
    fn add_to(self, backlog: &mut VecDeque<Self>);
}

pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    let backlog = Arc::new(Mutex::new(VecDeque::new()));
    let (wake, woken) = mpsc::channel(1);
    (Sender { backlog: Arc::downgrade(&backlog), wake }, Receiver { backlog, woken })
}

pub struct Sender<T> {
    /// The receiver owns it, so that nothing is kept for a caller who has gone.
    backlog: Weak<Mutex<VecDeque<T>>>,
    wake: mpsc::Sender<()>,
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { backlog: self.backlog.clone(), wake: self.wake.clone() }
    }
}

impl<T: Coalesce> Sender<T> {
    /// Drops the item if the receiver is gone.
    pub fn send(&self, item: T) {
        let Some(backlog) = self.backlog.upgrade() else { return };
        let mut backlog = backlog.locked();
        if backlog.len() < MERGE_AFTER {
            backlog.push_back(item);
        } else {
            item.add_to(&mut backlog);
        }
        // If this is full, the receiver is about to wake anyway.
        self.wake.try_send(()).ok();
    }

    pub fn is_closed(&self) -> bool {
        self.wake.is_closed()
    }
}

pub struct Receiver<T> {
    backlog: Arc<Mutex<VecDeque<T>>>,
    woken: mpsc::Receiver<()>,
}

impl<T> Receiver<T> {
    /// `None` once every sender is gone and the backlog is empty. Cancelling it loses no item.
    pub async fn recv(&mut self) -> Option<T> {
        loop {
            let next = self.backlog.locked().pop_front();
            if next.is_some() {
                return next;
            }
            self.woken.recv().await?;
        }
    }
}
