//! A bridge's tasks, and the steps by which they are told to end.

use tokio::sync::watch;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Running,
    /// Imports take no more from the server, and pass on what they hold.
    Draining,
    /// The bus has stopped. Only acknowledgements and a final round trip are left.
    Finishing,
    /// Whatever still runs is dropped.
    Stopped,
}

/// The last two channels carry nothing: their receivers are counted.
pub(super) struct Lifecycle {
    stage: watch::Sender<Stage>,
    tasks: watch::Sender<()>,
    holders: watch::Sender<()>,
}

/// Held by an import for as long as it has messages that would be lost if the bus closed.
pub(super) struct Holding {
    _counted: watch::Receiver<()>,
}

impl Lifecycle {
    pub(super) fn new() -> Self {
        Self {
            stage: watch::Sender::new(Stage::Running),
            tasks: watch::Sender::new(()),
            holders: watch::Sender::new(()),
        }
    }

    pub(super) fn advance(&self, to: Stage) {
        self.stage.send_modify(|stage| *stage = to.max(*stage));
    }

    pub(super) fn reached(&self, wanted: Stage) -> impl Future<Output = ()> + Send + use<> {
        let mut stage = self.stage.subscribe();
        async move {
            // With the sender gone, so is every route.
            let _ = stage.wait_for(|stage| *stage >= wanted).await;
        }
    }

    pub(super) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let (counted, stopped) = (self.tasks.subscribe(), self.reached(Stage::Stopped));
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = stopped => {}
                () = work => {}
            }
            drop(counted);
        });
    }

    pub(super) fn begin_holding(&self) -> Holding {
        Holding { _counted: self.holders.subscribe() }
    }

    pub(super) async fn holding_ended(&self) {
        self.holders.closed().await;
    }

    pub(super) async fn tasks_ended(&self) {
        self.tasks.closed().await;
    }
}
