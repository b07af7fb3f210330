//! What a model file must declare, and how it reaches the disk.

use crate::policy::{Objective, PolicyName, features, learned::agent::SETUP_KEY};
use anyhow::{Context, Result, bail, ensure};
use prost::Message;
use std::{
    collections::BTreeMap, fs::Permissions, io::Write, os::unix::fs::PermissionsExt, path::Path,
    str::FromStr,
};
use tract_onnx::pb::{
    ModelProto, StringStringEntryProto, ValueInfoProto, tensor_proto::DataType,
    tensor_shape_proto::dimension, type_proto,
};
use xxhash_rust::xxh3::xxh3_64;

pub(super) const POLICY_KEY: &str = "policy";
pub(super) const VERSION_KEY: &str = "feature_version";
const MAX_WIDTH: i64 = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Info {
    pub policy: PolicyName,
    pub feature_version: u32,
    /// A hash of the file, in hexadecimal.
    pub id: String,
    /// Values in a row of input, and in a row of output.
    pub inputs: usize,
    pub outputs: usize,
    /// The other metadata: how the model was trained, and its policy's parameters.
    pub facts: BTreeMap<String, String>,
}

impl Info {
    /// A fact that the model's policy cannot do without.
    pub fn parameter<T: FromStr>(&self, key: &str) -> Result<T> {
        let value = self.facts.get(key).and_then(|text| text.parse().ok());
        value.with_context(|| format!("its metadata has no valid {key:?}"))
    }

    /// Less the policy's set-up, which can be megabytes long and is no fact for operators.
    pub fn shown(&self) -> Self {
        let facts = self.facts.iter().filter(|(key, _)| *key != SETUP_KEY);
        Self {
            id: self.id.clone(),
            facts: facts
                .map(|(key, fact)| (key.clone(), fact.clone()))
                .collect(),
            ..*self
        }
    }

    /// What it was trained for.
    pub fn objective(&self) -> Objective {
        self.parameter("objective").unwrap_or(Objective::Objects)
    }
}

pub(super) fn decode(bytes: &[u8]) -> Result<(Info, ModelProto)> {
    const DAMAGED: &str = "it is truncated, or not an ONNX file";
    let proto = ModelProto::decode(bytes).ok().context(DAMAGED)?;
    let graph = proto.graph.as_ref().context(DAMAGED)?;
    let entries = proto.metadata_props.iter();
    let mut facts: BTreeMap<_, _> = entries
        .map(|entry| (entry.key.clone(), entry.value.clone()))
        .collect();

    let policy = facts.remove(POLICY_KEY).context(
        "its metadata names no policy, so it is truncated or was not written by rlcache-train",
    )?;
    let policy = policy.parse()?;
    let version = facts.remove(VERSION_KEY).unwrap_or_default();
    let known = (1..=features::VERSION).find(|known| known.to_string() == version);
    let feature_version = known.with_context(|| {
        format!(
            "its feature version is {version:?} and this release reads 1 to {}; train it again",
            features::VERSION
        )
    })?;
    ensure!(
        graph
            .initializer
            .iter()
            .all(|tensor| tensor.external_data.is_empty()),
        "it keeps weights in other files; save it as one file"
    );
    let info = Info {
        policy,
        feature_version,
        id: format!("{:016x}", xxh3_64(bytes)),
        inputs: width(&graph.input).context("its input is not one float matrix of fixed width")?,
        outputs: width(&graph.output)
            .context("its output is not one float matrix of fixed width")?,
        facts,
    };
    Ok((info, proto))
}

/// Adds an entry to the metadata of a file that [`super::graph::Graph::encode`] wrote.
pub fn add_fact(file: &mut Vec<u8>, key: &str, value: &str) {
    if let Ok(mut proto) = ModelProto::decode(&file[..]) {
        proto.metadata_props.insert(
            0,
            StringStringEntryProto {
                key: key.into(),
                value: value.into(),
            },
        );
        *file = proto.encode_to_vec();
    }
}

fn width(values: &[ValueInfoProto]) -> Option<usize> {
    let [value] = values else { return None };
    let type_proto::Value::TensorType(tensor) = value.r#type.as_ref()?.value.as_ref()?;
    let [_, columns] = tensor.shape.as_ref()?.dim.as_slice() else {
        return None;
    };
    match columns.value {
        Some(dimension::Value::DimValue(width @ 1..=MAX_WIDTH))
            if tensor.elem_type == DataType::Float as i32 =>
        {
            Some(width as usize)
        }
        _ => None,
    }
}

/// Replaces a file in one step, so that a reader sees all of the old one or all of the new.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || {
        if path.metadata().is_ok_and(|existing| !existing.is_file()) {
            bail!("it exists and is not a regular file");
        }
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        // The proxy often runs as another user, so the umask decides who may read, as for any file.
        let mut file = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder.unwrap_or(Path::new(".")))?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
