//! Where each topic's events go, as fixed when the bus is built.

use std::sync::Arc;

use super::consumer::ServeShelf;
use super::lane::{DeclaredTopic, Lane, LaneKind, LaneSettings};
use super::parts::{Commons, TopicInfo};
use super::queue::{Inlet, Queue, Serves};

/// All that a publisher or a consumer needs to know of its topic, so that nothing is looked up for
/// each event.
pub(super) struct Route {
    pub(super) declared: DeclaredTopic,
    pub(super) topic: Arc<TopicInfo>,
    pub(super) lane: LaneSettings,
    pub(super) inlet: Arc<Inlet>,
    /// Which of the inlet's topics this is.
    pub(super) index: usize,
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
            Arc::new(TopicInfo::new(name, lane, Arc::clone(commons)))
        };
        let infos: Vec<_> = topics.iter().map(describe).collect();
        let new_inlet = |infos: &[_], queue| Inlet::new(Arc::clone(commons), infos.to_vec(), queue);

        let queue = (settings.kind == LaneKind::Blocking).then(|| {
            let shelves = (topics.iter().zip(&infos))
                .map(|(declared, info)| (declared.new_shelf)(Arc::clone(info)))
                .collect();
            Queue::new(commons, Serves::Lane, settings.capacity, settings.overflow, shelves)
        });
        let inlets: Vec<_> = match queue {
            Some(_) => vec![new_inlet(&infos, queue.clone())],
            None => infos.chunks(1).map(|info| new_inlet(info, None)).collect(),
        };

        let route = |(position, (declared, topic))| {
            let (inlet, index) = if queue.is_some() { (0, position) } else { (position, 0) };
            Arc::new(Route {
                declared,
                topic,
                lane: settings.clone(),
                inlet: Arc::clone(&inlets[inlet]),
                index,
                lane_queue: queue.clone(),
            })
        };
        let routes = topics.into_iter().zip(infos).enumerate().map(route).collect();
        Self { settings, routes, inlets, queue }
    }

    pub(super) fn shelf_servers(&self) -> Vec<ServeShelf> {
        self.routes.iter().map(|route| route.declared.serve_shelf).collect()
    }
}
