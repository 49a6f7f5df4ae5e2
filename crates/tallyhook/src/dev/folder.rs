//! The `dev` folder: its keys, its lock, and how client commands find it.

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use std::{
    env,
    fs::{self, DirBuilder, File},
    io::Write,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};
use tallyhook_core::ids;
use tallyhook_store::MasterKey;

pub const USUAL: &str = ".tallyhook";

/// Made once, and kept in `keys.json`.
#[derive(Serialize, Deserialize)]
pub struct Keys {
    pub admin_token: String,
    pub master_key: String,
    pub redis_password: String,
}

/// Where a running `dev` can be reached; in `running.json`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Running {
    pub url: String,
    pub token: String,
    pub amqp_url: String,
    pub namespace: String,
    pub exchanges: u16,
}

pub struct Folder {
    pub path: PathBuf,
    _lock: File,
}

fn write_privately(path: &Path, contents: &[u8]) -> Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::options().create(true).write(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(contents)?;
    file.sync_all()?;
    Ok(fs::rename(draft, path)?)
}

/// A file that names the folder of the last `dev` that this user started.
fn signpost() -> Option<PathBuf> {
    let state =
        env::var_os("XDG_STATE_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".local/state")));
    Some(state?.join("tallyhook/dev-folder"))
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path).and_then(|()| path.canonicalize());
        let path = made.with_context(|| format!("cannot use the folder {}", path.display()))?;
        let lock = File::create(path.join("lock")).with_context(|| format!("cannot write in {}", path.display()))?;
        if lock.try_lock().is_err() {
            bail!("another `tallyhook dev` is using {}. Stop it, or choose another folder with --dir", path.display());
        }
        // What an earlier run left must not be taken for this one.
        let _ = fs::remove_file(path.join("running.json"));
        Ok(Self { path, _lock: lock })
    }

    pub fn keys(&self) -> Result<Keys> {
        let file = self.path.join("keys.json");
        if !file.exists() {
            let admin_token = format!("dev_{}", ids::random_text(28));
            let redis_password = ids::random_text(24);
            let keys = Keys { admin_token, master_key: MasterKey::generate(), redis_password };
            write_privately(&file, &serde_json::to_vec_pretty(&keys)?)?;
        }
        serde_json::from_str(&crate::settings::read_text(&file)?)
            .with_context(|| format!("{} is damaged", file.display()))
    }

    pub fn announce(&self, running: &Running) -> Result<()> {
        // Without a home to write in, client commands still find the folder from beside it.
        if let Some(signpost) = signpost() {
            let _ = signpost.parent().map(fs::create_dir_all);
            let _ = write_privately(&signpost, self.path.as_os_str().as_encoded_bytes());
        }
        write_privately(&self.path.join("running.json"), &serde_json::to_vec_pretty(running)?)
    }
}

/// The `dev` in this folder if one runs, or else the one last started.
pub fn find_running() -> Option<Running> {
    let last = signpost().and_then(|signpost| fs::read_to_string(signpost).ok());
    [Some(USUAL.to_owned()), last].into_iter().flatten().map(PathBuf::from).find_map(|folder| {
        let held = File::open(folder.join("lock")).ok()?.try_lock_shared().is_err();
        serde_json::from_slice(&fs::read(folder.join("running.json")).ok().filter(|_| held)?).ok()
    })
}
