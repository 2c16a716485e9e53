//! The content of the ConfigMap: gzipped JSON, its format's version, and the cluster that it is for.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::ConfigMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Loaded, MapStoreError};

/// Changes only when an older operator would misread the map; a new field with a default does not change it.
pub const VERSION: u32 = 1;
const VERSION_KEY: &str = "format";
const CLUSTER_UID_KEY: &str = "clusterUID";
const MAP_KEY: &str = "map.json.gz";
/// Many times the largest real map, and far below what a megabyte of gzip can unpack to.
const MAX_JSON_BYTES: u64 = 16 << 20;

pub fn encode(map: &impl Serialize, cluster_uid: &str) -> io::Result<ConfigMap> {
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(&serde_json::to_vec(map)?)?;
    let text = [(VERSION_KEY.to_owned(), VERSION.to_string()), (CLUSTER_UID_KEY.to_owned(), cluster_uid.to_owned())];
    Ok(ConfigMap {
        data: Some(text.into()),
        binary_data: Some([(MAP_KEY.to_owned(), ByteString(gzip.finish()?))].into()),
        ..ConfigMap::default()
    })
}

pub fn decode<T: DeserializeOwned>(stored: &ConfigMap, our_uid: &str) -> Result<Loaded<T>, MapStoreError> {
    if cluster_uid(stored).is_some_and(|uid| uid != our_uid) {
        return Ok(Loaded::Missing);
    }
    match text(stored, VERSION_KEY).and_then(|version| version.parse().ok()) {
        Some(VERSION) => Ok(unpack(stored).map_or_else(|error| Loaded::Damaged(error.to_string()), Loaded::Found)),
        Some(newer) if newer > VERSION => Err(MapStoreError::NewerFormat(newer)),
        _ => Ok(Loaded::Damaged(format!("{VERSION_KEY} is not {VERSION}"))),
    }
}

pub fn cluster_uid(stored: &ConfigMap) -> Option<&str> {
    text(stored, CLUSTER_UID_KEY)
}

fn text<'a>(stored: &'a ConfigMap, key: &str) -> Option<&'a str> {
    stored.data.as_ref()?.get(key).map(String::as_str)
}

fn unpack<T: DeserializeOwned>(stored: &ConfigMap) -> io::Result<T> {
    let packed = stored.binary_data.as_ref().and_then(|data| data.get(MAP_KEY));
    let packed = packed.ok_or_else(|| io::Error::other(format!("{MAP_KEY} is missing")))?;
    let mut json = Vec::new();
    GzDecoder::new(&packed.0[..]).take(MAX_JSON_BYTES).read_to_end(&mut json)?;
    Ok(serde_json::from_slice(&json)?)
}

#[cfg(test)]
mod tests {
    use epsilon_control::{Assignment, NodeId, PartitionMap};

    use super::*;

    #[test]
    fn the_largest_map_fits_in_a_config_map_and_comes_back_whole() {
        let mut random = fastrand::Rng::with_seed(1);
        let nodes: Vec<_> = (0..500).map(|ordinal| NodeId { ordinal, incarnation: random.u64(..) }).collect();
        let assignment = |revision| {
            let mut copies: Vec<_> = (0..6).map(|_| nodes[random.usize(..nodes.len())]).collect();
            let (primary, joining) = (copies.pop(), copies.split_off(4));
            Assignment { revision, term: revision, primary, in_sync: copies, joining, ..Assignment::default() }
        };
        let map = PartitionMap { epoch: 4096, members: Vec::new(), partitions: (0..4096).map(assignment).collect() };

        let stored = encode(&map, "uid").unwrap();
        assert!(stored.binary_data.as_ref().unwrap()[MAP_KEY].0.len() < 1 << 19);
        assert_eq!(decode::<PartitionMap>(&stored, "uid").unwrap(), Loaded::Found(map));
    }

    #[test]
    fn the_map_of_an_earlier_cluster_is_not_used() {
        assert_eq!(decode::<u8>(&encode(&7, "earlier").unwrap(), "uid").unwrap(), Loaded::Missing);
    }

    #[test]
    fn a_damaged_map_may_be_replaced_but_a_newer_one_may_not() {
        let mut stored = encode(&7, "uid").unwrap();
        stored.binary_data.as_mut().unwrap().get_mut(MAP_KEY).unwrap().0.truncate(12);
        assert!(matches!(decode::<u8>(&stored, "uid"), Ok(Loaded::Damaged(_))));
        assert!(matches!(decode::<u8>(&ConfigMap::default(), "uid"), Ok(Loaded::Damaged(_))));
        stored.data.as_mut().unwrap().insert(VERSION_KEY.to_owned(), "2".to_owned());
        assert!(matches!(decode::<u8>(&stored, "uid"), Err(MapStoreError::NewerFormat(2))));
    }
}
