//! Passes each update on to the part that keeps its kind of state.

use lanebus::scope::{self, Cluster};
use lanebus::{Bus, Error, Topic, pull_secrets};

use crate::kubernetes::{Namespaces, Update};

/// Input enters here, and is handled in the order that it came.
pub(crate) const OBJECTS: Topic<Update> = Topic::new("objects");

/// A handler may still publish during a drain, so whatever `OBJECTS` accepted goes all the way.
pub(super) fn start(bus: &Bus, cluster: Cluster) -> Result<(), Error> {
    let inventory = bus.publisher(&scope::INVENTORY)?;
    let secrets = bus.publisher(&pull_secrets::CHANGES)?;
    let mut namespaces = Namespaces::new(cluster);
    // The lane has a thread of its own, so waiting for room here holds up only the input.
    bus.consumer(&OBJECTS, "router").handle(move |update| {
        match update {
            Update::Namespace(update) => {
                inventory.publish_batch_blocking(&mut namespaces.apply(update))?
            }
            Update::PullSecrets(change) => secrets.publish_blocking(change.clone())?,
        }
        Ok(())
    })?;
    Ok(())
}
