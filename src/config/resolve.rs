//! Fills in what one setting implies for another, and checks the rules that span several.

use std::path::Path;
use std::sync::Arc;

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_RANGE, TRANSFER_ENCODING, UPGRADE};
use http::uri::PathAndQuery;
use redis::IntoConnectionInfo;
use rlcache_core::policy::{AdmissionName, EvictionName};

use super::route::DEFAULT_ORIGIN;
use super::source::{Fault, suggest};
use super::{Config, Origin, Route, Server, without_port};
use crate::http::spelling::normal_path;
use crate::pem;

type Checked = Result<(), Fault>;

/// `require!(condition, [place, in, the, file], "message")`
macro_rules! require {
    ($condition:expr, [$($step:expr),*], $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(fault(&[$(&$step.to_string()),*], format!($($message)+)));
        }
    };
}

fn fault(place: &[&str], message: String) -> Fault {
    Fault {
        place: place.iter().map(ToString::to_string).collect(),
        message,
    }
}

impl Config {
    /// Paths in the file are relative to its folder, so that it means the same from anywhere.
    pub(super) fn anchor_paths(&mut self, folder: &Path) {
        let certificates = self.tls.iter_mut().flat_map(|tls| &mut tls.certificates);
        let paths = (self.models.iter_mut())
            .chain(&mut self.onnx_runtime)
            .chain(&mut self.access_log)
            .chain(&mut self.disk_dir)
            .chain(
                self.origins
                    .values_mut()
                    .flat_map(|origin| &mut origin.ca_file),
            )
            .chain(certificates.flat_map(|files| [&mut files.cert, &mut files.key]));
        for path in paths {
            *path = folder.join(&*path);
        }
    }

    pub(super) fn set_default_server(&mut self, server: Server) {
        self.origins
            .entry(DEFAULT_ORIGIN.to_owned())
            .or_default()
            .servers = vec![server];
    }

    pub(super) fn resolve(&mut self) -> Checked {
        self.resolve_origins()?;
        self.resolve_routes()?;
        self.resolve_cluster()?;
        self.check_listeners()?;
        self.check_files()?;
        self.check_objective()?;
        self.check_numbers()
    }

    fn check_objective(&self) -> Checked {
        let may_learn = matches!(self.admission, None | Some(AdmissionName::Learned(_)))
            || match self.eviction {
                Some(eviction) => matches!(eviction, EvictionName::Learned(_)),
                None => !self.models.is_empty(),
            };
        require!(
            self.objective.is_none() || may_learn,
            ["objective"],
            "objective is for a learned policy, and neither admission nor eviction is one; remove it"
        );
        Ok(())
    }

    fn resolve_origins(&mut self) -> Checked {
        if let Some(server) = self.origin.take() {
            require!(
                self.origins
                    .get(DEFAULT_ORIGIN)
                    .is_none_or(|origin| origin.servers.is_empty()),
                ["origin"],
                "origin and the servers of [origins.default] say the same thing; keep one"
            );
            self.set_default_server(server);
        }
        require!(
            !self.origins.is_empty(),
            [],
            "there is no origin; pass --origin URL, or --config with a file that sets origin"
        );
        self.origins
            .iter()
            .try_for_each(|(name, origin)| check_origin(name, origin))
    }

    fn resolve_routes(&mut self) -> Checked {
        let origins: Vec<_> = self.origins.keys().map(String::as_str).collect();
        for (index, route) in self.routes.iter().enumerate() {
            check_route(index, route, &origins)?;
            require!(
                !self.routes[..index]
                    .iter()
                    .any(|earlier| earlier.matches_everything()),
                ["routes", index],
                "an earlier route matches every request, and the first match wins; move this one up"
            );
        }
        if origins.contains(&DEFAULT_ORIGIN) {
            self.routes.push(Arc::default());
        }
        require!(
            !self.routes.is_empty(),
            ["origins"],
            "no route leads to an origin; add [[routes]], or name one origin `default`"
        );
        for route in self.routes.iter_mut().map(Arc::make_mut) {
            route.path = normal_path(&route.path).into_owned();
            route.default_lifetime = route.default_lifetime.or(self.cache.default_lifetime);
        }
        Ok(())
    }

    fn resolve_cluster(&mut self) -> Checked {
        let Some(cluster) = &mut self.cluster else {
            return Ok(());
        };
        let node = *cluster.node.get_or_insert(self.listen);
        if !cluster.nodes.is_empty() {
            require!(
                cluster.nodes.contains(&node),
                ["cluster", "nodes"],
                "nodes does not list this node, {node}; add it, or set node to this node's entry"
            );
            require!(
                is_token(&cluster.secret),
                ["cluster", "secret"],
                "a cluster needs a secret, the same on every node, in ASCII without spaces"
            );
        }
        require!(
            cluster
                .redis
                .as_deref()
                .is_none_or(|url| url.into_connection_info().is_ok()),
            ["cluster", "redis"],
            "redis is not a Redis URL; write redis://HOST:6379 or redis://:PASSWORD@HOST:6379/0"
        );
        Ok(())
    }

    fn check_listeners(&self) -> Checked {
        require!(
            self.admin_token.as_deref().is_none_or(is_token),
            ["admin_token"],
            "the admin token must be ASCII without spaces, and not empty"
        );
        require!(
            self.admin_is_guarded(),
            ["admin"],
            "the admin address {} is not loopback, so it needs a token; \
             set admin_token, --admin-token or RLCACHE_ADMIN_TOKEN",
            self.admin
        );
        require!(
            self.admin != self.listen || self.admin.port() == 0,
            ["admin"],
            "admin and listen are both {}; give each its own port",
            self.admin
        );
        let Some(tls) = &self.tls else {
            return Ok(());
        };
        require!(
            ![self.listen, self.admin].contains(&tls.listen) || tls.listen.port() == 0,
            ["tls", "listen"],
            "{} is already the listen or admin address; give TLS its own port",
            tls.listen
        );
        require!(
            !tls.certificates.is_empty(),
            ["tls", "certificates"],
            "certificates is empty; write [{{ cert = \"site.pem\", key = \"site.key\" }}]"
        );
        for (index, files) in tls.certificates.iter().enumerate() {
            pem::Identity::read(&files.cert, &files.key).map_err(|error| {
                fault(
                    &["tls", "certificates", &index.to_string()],
                    format!("{error:#}"),
                )
            })?;
        }
        Ok(())
    }

    fn check_files(&self) -> Checked {
        require!(
            self.disk_dir.is_none() || self.disk_size > 0,
            ["disk_dir"],
            "the disk tier needs a size; set --disk-size or disk_size, such as 10GiB"
        );
        require!(
            self.disk_dir.is_some() || self.disk_size == 0,
            ["disk_size"],
            "the disk tier needs a folder; set --disk-dir or disk_dir"
        );
        if let Some(file) = &self.access_log {
            require!(
                file.parent()
                    .is_none_or(|folder| folder == "" || folder.is_dir()),
                ["access_log"],
                "the folder of the access log {} does not exist; create it",
                file.display()
            );
        }
        Ok(())
    }

    fn check_numbers(&self) -> Checked {
        let (cache, limits) = (&self.cache, &self.limits);
        let ranges: [(&[&str], u64, u64, u64); 9] = [
            (&["threads"], self.threads as u64, 1, 1024),
            (&["cache_size"], self.cache_size, 1, 1 << 50),
            (
                &["cache", "max_variants"],
                cache.max_variants as u64,
                1,
                4096,
            ),
            (&["cache", "slice_size"], cache.slice_size, 1, 1 << 30),
            (
                &["limits", "header_bytes"],
                limits.header_bytes as u64,
                256,
                1 << 20,
            ),
            (
                &["limits", "header_count"],
                limits.header_count as u64,
                1,
                1000,
            ),
            (
                &["limits", "url_bytes"],
                limits.url_bytes as u64,
                1,
                1 << 16,
            ),
            (&["limits", "ranges"], limits.ranges as u64, 1, 4096),
            (
                &["prefetch_limits", "concurrency"],
                self.prefetch_limits.concurrency as u64,
                1,
                4096,
            ),
        ];
        for (place, value, least, most) in ranges {
            if !(least..=most).contains(&value) {
                let key = place.join(".");
                return Err(fault(
                    place,
                    format!("{key} is {value}; it must be from {least} to {most}"),
                ));
            }
        }
        require!(
            (0.0..=1.0).contains(&self.prefetch_limits.min_accuracy),
            ["prefetch_limits", "min_accuracy"],
            "min_accuracy is a share; it must be from 0 to 1"
        );
        Ok(())
    }
}

fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic())
}

fn check_origin(name: &str, origin: &Origin) -> Checked {
    require!(
        !origin.servers.is_empty(),
        ["origins", name, "servers"],
        "origin `{name}` has no servers; write servers = [\"http://HOST:PORT\"]"
    );
    // Pingora verifies no certificate for an empty name.
    let is_name =
        |host: &str| is_token(without_port(host).trim_matches(['[', ']'])) && !host.contains('/');
    require!(
        origin
            .host
            .as_ref()
            .is_none_or(|host| host.to_str().is_ok_and(is_name)),
        ["origins", name, "host"],
        "host must be a name, such as www.example.com"
    );
    let is_path = |path: &str| path.starts_with('/') && path.parse::<PathAndQuery>().is_ok();
    require!(
        origin.health_path.as_deref().is_none_or(is_path),
        ["origins", name, "health_path"],
        "health_path must be a path, such as /healthz"
    );
    if let Some(file) = &origin.ca_file {
        pem::certificates(file)
            .map_err(|error| fault(&["origins", name, "ca_file"], format!("{error:#}")))?;
    }
    Ok(())
}

fn check_route(index: usize, route: &Route, origins: &[&str]) -> Checked {
    require!(
        origins.contains(&route.origin.as_str()),
        ["routes", index, "origin"],
        "there is no origin `{}`; {}",
        route.origin,
        suggest(&route.origin, origins)
    );
    if let Some(host) = &route.host {
        let name = host.strip_prefix("*.").unwrap_or(host);
        require!(
            is_token(name) && !name.contains(['*', '/']) && without_port(name) == name,
            ["routes", index, "host"],
            "host {host:?} can match nothing; write www.example.com or *.example.com, with no port"
        );
    }
    require!(
        route.path.is_empty() || route.path.starts_with('/') && !route.path.contains(['*', '?']),
        ["routes", index, "path"],
        "path {:?} is not a prefix; write it like /static/, with no wildcard or query",
        route.path
    );
    require!(
        route.key.query_keep.is_none() || route.key.query_drop.is_empty(),
        ["routes", index, "key", "query_drop"],
        "query_keep already drops every other parameter; remove query_drop"
    );
    require!(
        !route.bypass || route.overrides.is_empty(),
        ["routes", index, "overrides"],
        "a route that bypasses the cache shares nothing; remove overrides or bypass"
    );
    let framing = [
        CONNECTION,
        CONTENT_LENGTH,
        CONTENT_RANGE,
        TRANSFER_ENCODING,
        UPGRADE,
    ];
    let edits = [
        ("request_headers", &route.request_headers),
        ("response_headers", &route.response_headers),
    ];
    for (key, edits) in edits {
        for name in edits.set.iter().map(|(name, _)| name).chain(&edits.remove) {
            require!(
                !framing.contains(name),
                ["routes", index, key],
                "{name} frames the message, so a route cannot edit it"
            );
        }
    }
    Ok(())
}
