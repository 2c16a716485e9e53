use std::fs;
use std::os::unix::fs::symlink;

use crate::{KeyError, Keyring};

pub fn load(files: &[(&str, &[u8])]) -> Result<Keyring, KeyError> {
    let directory = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, content)| fs::write(directory.path().join(name), content).unwrap());
    Keyring::load(directory.path())
}

#[test]
fn key_may_be_raw_hex_or_base64_with_or_without_a_newline() {
    let (key, base64) = ([b'\n'; 32], "CgoK".repeat(10) + "Cgo");
    for form in ["\n".repeat(32), "0a".repeat(32), "0A".repeat(32), format!("{base64}="), base64] {
        for ending in ["", "\n", "\r\n"] {
            let keyring = load(&[("only", format!("{form}{ending}").as_bytes())]).unwrap();
            assert_eq!(keyring.current(), ("only", &key), "{form:?} {ending:?}");
        }
    }
}

#[test]
fn secret_is_read_as_the_kubelet_lays_it_out() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    fs::create_dir(path("..2026_01_01")).unwrap();
    symlink("..2026_01_01", path("..data")).unwrap();
    for (name, content) in [("a", &[1; 32][..]), ("b", &[2; 32]), ("current", b"b\n")] {
        fs::write(path("..data").join(name), content).unwrap();
        symlink(format!("..data/{name}"), path(name)).unwrap();
    }
    let keyring = Keyring::load(directory.path()).unwrap();
    assert_eq!((keyring.current(), keyring.get("a").unwrap()), (("b", &[2; 32]), &[1; 32]));
}

#[test]
fn mistakes_are_named_without_showing_what_could_be_a_key() {
    let refusal = |files: &[(&str, &[u8])]| load(files).err().unwrap().to_string();
    assert!(refusal(&[]).contains("holds no key"));
    assert!(refusal(&[("a", &[1; 32]), ("b", &[2; 32])]).contains(r#"one of ["a", "b"]"#));
    for malformed in ["hush".to_owned(), "hush".repeat(16), "hush".repeat(1000)] {
        let error = refusal(&[("a", malformed.as_bytes())]);
        assert!(error.contains(r#"key "a" must be 32 bytes"#) && !error.contains("hush"), "{error}");
    }
    let error = refusal(&[("a", &[1; 32]), ("current", b"hush")]);
    assert!(error.contains(r#"one of ["a"]"#) && !error.contains("hush"), "{error}");
}
