//! Where each topic's events go, as fixed when the bus is built.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::consumer::ServeShelf;
use super::lane::{DeclaredTopic, Lane, LaneKind, LaneSettings};
use super::parts::{Commons, TopicInfo};
use super::queue::{Address, AnyShelf, Inlet, Queue, Serves};

/// All that a publisher or a consumer needs to know of its topic, so that nothing is looked up for
/// each event.
pub(super) struct Route {
    pub(super) declared: DeclaredTopic,
    pub(super) topic: Arc<TopicInfo>,
    pub(super) lane: LaneSettings,
    pub(super) inlet: Arc<Inlet>,
    /// Which of the inlet's topics this is.
    pub(super) index: usize,
    pub(super) shelf: usize,
    /// The queue of a blocking lane.
    pub(super) lane_queue: Option<Arc<Queue>>,
}

/// A lane that has been built.
pub(super) struct LaneRoutes {
    pub(super) settings: LaneSettings,
    pub(super) routes: Vec<Arc<Route>>,
    pub(super) inlets: Vec<Arc<Inlet>>,
    /// The queue of a blocking lane, which is behind its only inlet.
    pub(super) queue: Option<Arc<Queue>>,
}

impl LaneRoutes {
    pub(super) fn new(commons: &Arc<Commons>, Lane { settings, topics }: Lane) -> Self {
        let describe = |declared: &DeclaredTopic| {
            let (name, lane) = (declared.name.clone(), settings.name.clone());
            (Arc::new(TopicInfo::new(name, lane, Arc::clone(commons))), Address::default())
        };
        let mut infos: Vec<_> = topics.iter().map(describe).collect();

        let queue = (settings.kind == LaneKind::Blocking).then(|| {
            let shelves = shelve(&topics, &mut infos);
            Queue::new(commons, Serves::Lane, settings.capacity, settings.overflow, shelves)
        });
        let new_inlet = |infos| Inlet::new(Arc::clone(commons), infos, queue.clone());
        let inlets: Vec<_> = match queue {
            Some(_) => vec![new_inlet(&infos)],
            None => infos.chunks(1).map(new_inlet).collect(),
        };

        let route = |(position, (declared, (topic, Address { shelf, .. })))| {
            let (inlet, index) = if queue.is_some() { (0, position) } else { (position, 0) };
            Arc::new(Route {
                declared,
                topic,
                lane: settings.clone(),
                inlet: Arc::clone(&inlets[inlet]),
                index,
                shelf,
                lane_queue: queue.clone(),
            })
        };
        let routes = topics.into_iter().zip(infos).enumerate().map(route).collect();
        Self { settings, routes, inlets, queue }
    }

    /// By shelf.
    pub(super) fn shelf_servers(&self) -> Vec<ServeShelf> {
        let servers = self.routes.iter().map(|route| (route.shelf, route.declared.serve_shelf));
        servers.collect::<BTreeMap<_, _>>().into_values().collect()
    }
}

/// Makes a blocking lane's shelves, and gives each topic its address. Topics of one type share a
/// shelf, so that many of them cost no more than a few. One that coalesces has its own.
fn shelve(
    topics: &[DeclaredTopic],
    infos: &mut [(Arc<TopicInfo>, Address)],
) -> Vec<Box<dyn AnyShelf>> {
    let (mut shelves, mut by_type) = (Vec::new(), HashMap::new());
    for (declared, (info, address)) in topics.iter().zip(infos) {
        let mut add_shelf = || {
            shelves.push((declared.new_shelf)());
            shelves.len() - 1
        };
        let shelf = match declared.coalesce_by {
            Some(_) => add_shelf(),
            None => *by_type.entry(declared.event_type).or_insert_with(add_shelf),
        };
        *address = Address { shelf, table: shelves[shelf].add_table(Arc::clone(info)) };
    }
    shelves
}
