//! `select!` for two futures, without tokio's macros among the dependencies.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

/// The output of whichever future ends first; `first` wins a tie.
pub(crate) async fn race<T>(first: impl Future<Output = T>, second: impl Future<Output = T>) -> T {
    let (mut first, mut second) = (pin!(first), pin!(second));
    poll_fn(|context| match first.as_mut().poll(context) {
        Poll::Pending => second.as_mut().poll(context),
        ready => ready,
    })
    .await
}

/// The output of `work`, or `None` if `interruption` ends first.
pub(crate) async fn unless<T>(
    interruption: impl Future,
    work: impl Future<Output = T>,
) -> Option<T> {
    let interrupted = async {
        interruption.await;
        None
    };
    race(async { Some(work.await) }, interrupted).await
}
