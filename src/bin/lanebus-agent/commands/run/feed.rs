//! Publishes the objects in the input, and reports the bad ones.

use lanebus::prometheus::{IntCounter, IntCounterVec, Opts};
use lanebus::{PublishError, Publisher};
use tokio::sync::oneshot;

use super::pipe::Pipe;
use crate::agent::{self, Agent};
use crate::config::Config;
use crate::error::Result;
use crate::input::{Document, Documents, Problem};
use crate::kubernetes::{Decoder, Update};

/// The YAML parser recurses, and its frames are large in a debug build.
const READER_STACK_BYTES: usize = 16 << 20;
/// For one document. Later ones are only counted, so that it cannot flood the log.
const MOST_REPORTED: usize = 10_000;

pub(super) struct Feed {
    decoder: Decoder,
    /// A namespace that the watch did not publish would stay in scope for ever.
    are_namespaces_watched: bool,
    /// The watches' first lists would remove whatever else the store had.
    are_pull_secrets_watched: bool,
    updates: Publisher<Update>,
    accepted: IntCounter,
    ignored: IntCounter,
    skipped: IntCounter,
}

impl Feed {
    pub(super) fn new(agent: &Agent, config: &Config) -> Result<Self> {
        let about = Opts::new("agent_objects_total", "Objects read from the input, by outcome.");
        let objects = IntCounterVec::new(about, &["outcome"])?;
        agent.registry.register(Box::new(objects.clone()))?;
        Ok(Self {
            decoder: Decoder::new(config.cluster.to_cluster()),
            are_namespaces_watched: config.kubernetes.is_some(),
            are_pull_secrets_watched: config.kubernetes.as_ref().is_some_and(|it| it.pull_secrets),
            updates: agent.bus.publisher(&agent::OBJECTS)?,
            accepted: objects.with_label_values(&["accepted"]),
            ignored: objects.with_label_values(&["ignored"]),
            skipped: objects.with_label_values(&["skipped"]),
        })
    }

    /// Reads on a thread, since a read cannot be cancelled. If this is, the thread is left behind,
    /// and ends when the bus refuses it.
    pub(super) async fn read(
        mut self,
        open: impl FnOnce() -> Result<Documents, Problem> + Send + 'static,
        pipe: Option<Pipe>,
    ) -> Result<Self> {
        let (done, outcome) = oneshot::channel();
        let thread = std::thread::Builder::new().name("input".into());
        thread.stack_size(READER_STACK_BYTES).spawn(move || {
            let read = || Ok(self.publish_all(open()?, pipe.as_ref()).map(|()| self)?);
            let _ = done.send(read());
        })?;
        outcome.await?
    }

    fn publish_all(
        &mut self,
        documents: Documents,
        pipe: Option<&Pipe>,
    ) -> Result<(), PublishError<Update>> {
        for document in documents {
            pipe.inspect(|pipe| pipe.begin_document());
            match &document {
                Ok(document) => self.publish(document)?,
                Err(problem) => {
                    self.skipped.inc();
                    report(problem);
                }
            }
            pipe.inspect(|pipe| pipe.end_document(document.as_ref().ok()));
        }
        Ok(())
    }

    fn publish(&mut self, document: &Document) -> Result<(), PublishError<Update>> {
        let mut bad = 0;
        for object in self.decoder.objects(document) {
            let object = object.and_then(|object| match object.update {
                Some(Update::Namespace(_)) if self.are_namespaces_watched => {
                    Err(object.place.problem("namespaces come from the cluster while the agent watches it"))
                }
                Some(Update::PullSecrets(_)) if self.are_pull_secrets_watched => Err(object.place.problem(
                    "secrets and accounts come from the cluster; to read them here, set `kubernetes.pull_secrets = false`",
                )),
                _ => Ok(object),
            });
            // The store's consumer reports the entries of a secret that were refused.
            match object.map(|object| (object.cleanup, object.update)) {
                Ok((cleanup, Some(update))) => {
                    for update in cleanup.map(Update::PullSecrets).into_iter().chain([update]) {
                        self.updates.publish_blocking(update)?;
                    }
                    self.accepted.inc();
                }
                Ok((_, None)) => self.ignored.inc(),
                Err(problem) => {
                    self.skipped.inc();
                    bad += 1;
                    if bad <= MOST_REPORTED {
                        report(&problem);
                    }
                }
            }
        }
        if bad > MOST_REPORTED {
            report(
                &document.place.problem(format!("has {} more bad objects", bad - MOST_REPORTED)),
            );
        }
        Ok(())
    }
}

fn report(problem: &Problem) {
    tracing::warn!(%problem, "skipped a bad object");
}
