//! Waits for the other nodes to apply purges. One thread asks for all the calls that wait, so a hung
//! node costs no more than their connections.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use futures::future::join_all;
use redis::Client;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::roster::Roster;
use super::stream::{Kept, Place, Presence};
use crate::proxy::Proxy;
use crate::upstream::probe::{Liveness, probe};

/// How long a call waits for live nodes, and then for the probes that are under way. A node that has just died stops
/// counting as live within this time.
const APPLY_PATIENCE: Duration = Duration::from_secs(3);
const PROBE_PATIENCE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(2);

pub struct Confirmations(Sender<Call>);

struct Call {
    place: Place,
    deadline: Instant,
    waiting: BTreeSet<SocketAddr>,
    /// Those of them that are not down, but do not report to Redis.
    unheard: BTreeSet<SocketAddr>,
    answer: oneshot::Sender<Result<()>>,
}

/// What a purge does about a node that does not report to Redis.
#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Await,
    /// The next purge probes it again.
    PassOver,
    Forget,
}

impl Verdict {
    fn of(liveness: Liveness, last_word: Presence, is_configured: bool) -> Self {
        match (liveness, last_word) {
            (Liveness::Down, _) => Self::Forget,
            (Liveness::Serving, _) => Self::Await,
            _ if is_configured => Self::Await,
            // It may be one that no other can reach, or one that has left for good.
            (Liveness::OutOfReach, Presence::Left) => Self::Forget,
            // It takes no new client, and is likely to read the stream as soon as it runs again.
            (Liveness::Hung, Presence::Alive | Presence::Left) => Self::PassOver,
            (Liveness::Hung, Presence::CutOff) | (Liveness::OutOfReach, _) => Self::Await,
        }
    }
}

struct Asker {
    proxy: Arc<Proxy>,
    stream: Kept,
    roster: Arc<Roster>,
    runtime: Handle,
}

impl Confirmations {
    /// Nodes are probed on the caller's runtime.
    pub fn start(proxy: &Arc<Proxy>, client: Client, roster: Arc<Roster>) -> Result<Self> {
        let (sender, arrivals) = channel();
        let asker = Asker {
            proxy: proxy.clone(),
            stream: Kept::new(client),
            roster,
            runtime: Handle::current(),
        };
        std::thread::Builder::new()
            .name("purge-waiter".into())
            .spawn(move || asker.run(&arrivals))?;
        Ok(Self(sender))
    }

    /// Returns once every node that is serving has come to this place in the stream.
    pub async fn await_nodes(&self, place: Place) -> Result<()> {
        let (answer, answered) = oneshot::channel();
        self.0.send(Call {
            place,
            deadline: Instant::now() + APPLY_PATIENCE,
            waiting: BTreeSet::new(),
            unheard: BTreeSet::new(),
            answer,
        })?;
        answered.await?
    }
}

impl Asker {
    fn run(mut self, arrivals: &Receiver<Call>) {
        let mut calls = Vec::new();
        loop {
            let known = calls.len();
            if known == 0 {
                let Ok(call) = arrivals.recv() else { return };
                calls.push(call);
            }
            calls.extend(arrivals.try_iter());
            let (round, now) = (self.round(&mut calls, known), Instant::now());
            let is_over =
                |call: &mut Call| round.is_err() || call.waiting.is_empty() || now >= call.deadline;
            for call in calls.extract_if(.., is_over) {
                let outcome = match &round {
                    Ok(()) => call.outcome(),
                    Err(error) => Err(anyhow!(
                        "Redis failed before every node confirmed: {error:#}"
                    )),
                };
                call.answer.send(outcome).ok();
            }
            if !calls.is_empty() {
                std::thread::sleep(POLL);
            }
        }
    }

    /// Asks after each node once. The calls that follow the `known` ones are new. What a round finds holds
    /// for no later call, since a node that was down may have started by then.
    fn round(&mut self, calls: &mut [Call], known: usize) -> Result<()> {
        let config = self.proxy.config();
        let configured = config.cluster.as_ref().map_or(&[][..], |it| &it.nodes);
        if known < calls.len() {
            let nodes = self.stream.ask(|stream| self.roster.reconcile(stream))?;
            for call in &mut calls[known..] {
                call.waiting.extend(nodes.iter().chain(configured));
            }
        }
        let awaited: BTreeSet<_> = calls.iter().flat_map(|call| &call.waiting).collect();
        let mut places = BTreeMap::new();
        for &node in awaited {
            places.insert(node, self.stream.ask(|stream| stream.place_of(node))?);
        }
        let mut absent = BTreeSet::new();
        for call in &mut *calls {
            call.waiting
                .retain(|node| places[node].is_none_or(|at| at < call.place));
            let unprobed = call.waiting.difference(&call.unheard).copied();
            absent.extend(unprobed.filter(|node| places[node].is_none()));
        }
        let probes = join_all(absent.iter().map(|&node| probe(node, PROBE_PATIENCE)));
        let found = self.runtime.block_on(probes);
        // A node may have signed off meanwhile.
        if found.iter().any(|liveness| liveness.is_silent()) {
            self.stream.ask(|stream| self.roster.reconcile(stream))?;
        }
        for (&node, liveness) in absent.iter().zip(found) {
            if liveness == Liveness::Serving {
                self.stream
                    .ask(|stream| stream.note(node, Presence::CutOff))?;
            }
            let verdict = Verdict::of(
                liveness,
                self.roster.presence(node),
                configured.contains(&node),
            );
            // One that has started since its probe lacks none of these purges, but must stay listed.
            if verdict == Verdict::Forget
                && self.stream.ask(|stream| stream.place_of(node))?.is_none()
            {
                self.stream.ask(|stream| stream.forget(node))?;
            }
            for call in &mut *calls {
                match verdict {
                    Verdict::Await => call.unheard.insert(node),
                    Verdict::PassOver | Verdict::Forget => call.waiting.remove(&node),
                };
            }
        }
        Ok(())
    }
}

impl Call {
    fn outcome(&self) -> Result<()> {
        let fault = |node| match self.unheard.contains(node) {
            true => format!("node {node} is cut off from Redis, or hung"),
            false => format!("node {node} has not applied it after {APPLY_PATIENCE:?}"),
        };
        let faults: Vec<_> = self.waiting.iter().map(fault).collect();
        ensure!(
            faults.is_empty(),
            "{}; a node applies it when it catches up",
            faults.join(", and ")
        );
        Ok(())
    }
}
